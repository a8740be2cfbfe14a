import csv
from typing import get_args

import numpy as np
import pytest
import torch
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.batch.overview import write_overview
from brainseg_torch.core.volume import Volume
from brainseg_torch.qc.standard_errors import at, change_errors, standard_errors
from brainseg_torch.recipes.standard_errors import Run, fit_laws
from brainseg_torch.simulation.rescans import Protocol, Rescans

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


def test_noise_low_contrast_and_thick_slices_each_raise_the_errors(head, model):
    image, labels = (torch.from_numpy(voxels(each)).float() for each in head)
    grey, white = (image[labels == label].median() for label in (2, 3))
    noise, scan = (
        white * torch.randn(image.shape),
        Volume(image[None], torch.tensor(head[0].affine)),
    )

    def error(values):
        again = scan.with_data(values.abs()[None])
        summary = bs.segment(again.data, affine=again.affine, model=model).summary
        same_size = summary | {"volumes_ml": {"wm": 500}}
        return standard_errors(same_size, again.spacing_mm)["volumes_ml"]["wm"]

    usual = error(image + 0.04 * noise)
    assert error(image + 0.1 * noise) > usual
    assert error(image - 0.5 * (image - grey).clamp_min(0) + 0.04 * noise) > usual
    assert error((image + 0.04 * noise).unfold(2, 2, 2).mean(3)) > usual


@pytest.mark.parametrize("protocol", get_args(Protocol))
def test_a_simulated_rescan_keeps_the_heads_size(protocol):
    radius = (torch.stack(torch.meshgrid(*[torch.arange(60) - 29.5] * 3, indexing="ij"))).norm(
        dim=0
    )
    scan = Volume((radius < 16).float()[None], torch.eye(4, dtype=torch.float64))
    again = Rescans(0)(scan, radius < 16, protocol)
    found = (again.data > again.data.quantile(0.97) / 2).sum() * again.affine.det()
    assert found == pytest.approx(float(scan.data.sum()), rel=0.06)
    assert (max(again.spacing_mm) > 1.1) == (protocol in ("fine", "coarse", "thick"))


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
