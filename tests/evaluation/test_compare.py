import json

import nibabel as nib
import numpy as np
import pytest

from brainseg_torch.cli.main import main


def slab(path, stop, spacing_mm=2.0, value=2.0):
    array = np.zeros((20, 10, 10), "f4")
    array[2:stop] = value
    nib.save(nib.Nifti1Image(array, np.diag([spacing_mm, 1, 1, 1])), path)
    return str(path)


def test_every_measure_of_two_slabs(tmp_path, capsys):
    found, truth = slab(tmp_path / "a.nii", 10), slab(tmp_path / "b.nii", 12)
    for name in ("csf", "gm"):
        slab(tmp_path / f"pve_{name}.nii.gz", 12, value=0.75)
    fractions = [slab(tmp_path / "f.nii", 12, value=1)] * 2
    assert main(["evaluate", found, truth, "--json", "--fractions", *fractions]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = {"dice": 16 / 18, "jaccard": 0.8, "volume_ml": 1.6, "volume_error_percent": -20}
    expected |= {"hausdorff95_mm": 4, "fraction_rms": 0.25}
    assert {name: report[name]["gm"] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert 0 < report["mean_surface_mm"]["gm"] < 4 and report["dice"]["wm"] is None
    assert report["confusion"]["rows_true"][2] == [200, 0, 800, 0]


def test_different_grids_and_fractional_labels_are_errors(tmp_path, capsys):
    truth = slab(tmp_path / "b.nii", 12)
    assert main(["evaluate", slab(tmp_path / "a.nii", 10, 1.0), truth]) == 1
    assert "different grids" in capsys.readouterr().err
    assert main(["evaluate", slab(tmp_path / "a.nii", 10, value=0.4), truth]) == 1
    assert "no label map" in capsys.readouterr().err
