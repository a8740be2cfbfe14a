import csv

import numpy as np
import pytest
import torch

import brainseg_torch as bs
from brainseg_torch.batch.overview import write_overview
from brainseg_torch.core.volume import Volume
from brainseg_torch.qc.standard_errors import at, change_errors, standard_errors
from brainseg_torch.recipes.standard_errors import Run, fit_laws
from brainseg_torch.simulation.rescans import Rescans

QUALITY = {"noise_to_contrast": 0, "bias_range": 1, "atlas_rotation_degrees": 0, "stripped": False}
FIGURES = "volumes_ml", "structures_ml", "thickness_mm", "cortex_ml", "area_mm2"


def test_every_figure_has_an_error_under_its_own_keys(measured):
    summary = measured.summary
    paths = [(key,) for key in FIGURES] + [("surface_atlases", "desikan", "thickness_mm")]
    for path in paths:
        figures, errors = at(summary, path), at(summary["standard_errors"], path)
        assert errors.keys() == figures.keys()
        for name, value in figures.items():
            assert errors[name] is None if value is None else 0 < errors[name] < value
    assert 0 < summary["standard_errors"]["icv_ml"] < 0.05 * summary["icv_ml"]


def test_the_table_and_the_pages_show_them(measured, tmp_path):
    measured.save(tmp_path / "a", images=False)
    write_overview(tmp_path)
    errors = measured.summary["standard_errors"]
    with (tmp_path / "standard_errors.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert float(row["gm_ml"]) == errors["volumes_ml"]["gm"]
    assert float(row["Left-Hippocampus"]) == errors["structures_ml"]["Left-Hippocampus"]
    assert float(row["thickness_mean"]) == errors["thickness_mm"]["mean"]
    assert f"± {errors['volumes_ml']['gm']:.1f}" in (tmp_path / "a/report.html").read_text()
    assert f'"{errors["volumes_ml"]["gm"]:.1f}"' in (tmp_path / "index.html").read_text()


@pytest.mark.parametrize("protocol", ["noisy", "flat", "thick"])
def test_a_worse_scan_of_the_same_head_has_larger_errors(head, result, model, protocol):
    scan = Volume(torch.tensor(head[0].get_fdata()[None]).float(), torch.tensor(head[0].affine))
    errors = []
    for name in ("same", protocol):
        again = Rescans(4)(scan, result.labels > 1, name)
        summary = bs.segment(again.data, affine=again.affine, model=model).summary
        errors.append(summary["standard_errors"]["volumes_ml"]["wm"] / summary["volumes_ml"]["wm"])
    assert errors[1] > errors[0]


def test_the_fit_recovers_a_known_law():
    rng = np.random.default_rng(0)
    sizes = {f"part{n}": ml for n, ml in enumerate(np.geomspace(0.5, 200, 12))}

    def true(ml, mm):
        return 0.02 * ml**-0.3 * (1 + 10 * (mm > 1)) ** 0.5

    def run(mm):
        volumes = {name: ml * rng.lognormal(0, true(ml, mm)) for name, ml in sizes.items()}
        return Run({"volumes_ml": volumes, "quality": QUALITY}, (1, 1, mm))

    laws = fit_laws([[run(mm) for mm in (1, 1, 1, 5, 5)] for _ in range(60)])
    for mm in (1, 5):
        found = standard_errors({"volumes_ml": sizes, "quality": QUALITY}, (1, 1, mm), laws)
        expected = [ml * true(ml, mm) for ml in sizes.values()]
        np.testing.assert_allclose([*found["volumes_ml"].values()], expected, rtol=0.2)


def test_a_change_has_the_errors_of_both_visits():
    def visit(error):
        figures = {"volumes_ml": {"csf": 200, "gm": 500}, "thickness_mm": {"mean": 2.5, "a": None}}
        errors = {"volumes_ml": {"csf": error, "gm": error}}
        return figures | {"standard_errors": errors | {"thickness_mm": {"mean": error / 100}}}

    change = {"thickness_change_mm": {"mean": 0, "a": None}, "interval_years": 2}
    later = visit(4) | {"change": change | {"brain_volume_change_percent_per_year": 1}}
    assert change_errors(visit(3), later, {"brain": 0.5, "ventricles": 1}) == {
        "brain_volume_change_percent": 0.5,
        "brain_volume_change_percent_per_year": 0.25,
        "ventricle_volume_change_percent": 2.5,
        "thickness_change_mm": {"mean": 0.05, "a": None},
    }
