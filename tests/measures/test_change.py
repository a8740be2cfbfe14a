import json

import nibabel as nib
import numpy as np
import pytest
from helpers import summary_of, voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.simulation.demo_head import simulate_demo

BRAIN, SCALE = "brain_volume_change_percent", "scale_correction_percent"


def shrunk(image, percent):
    """The same voxels, moved and with a new field, in a header that makes them smaller."""
    motion = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.06, 0.02, -0.08), [5, -3, 8])
    scale = np.diag([(1 - percent / 100) ** (1 / 3)] * 3 + [1])
    field = np.linspace(0.92, 1.08, image.shape[2], dtype="f4")
    return nib.Nifti1Image(voxels(image) * field, motion @ image.affine @ scale)


def atrophied(head, percent):
    """The brain alone made smaller, inside a skull that stays."""
    brain = voxels(head[1]) > 1
    fraction = np.clip(2.5 - ndimage.distance_transform_edt(~brain), 0, 1)
    places = np.indices(brain.shape, dtype=float)
    arms = places - np.argwhere(brain).mean(0)[:, None, None, None]
    places += fraction * arms * ((1 - percent / 100) ** (-1 / 3) - 1)
    return nib.Nifti1Image(ndimage.map_coordinates(voxels(head[0]), places), head[0].affine)


def test_loss_inside_the_skull_is_told_from_drift_and_is_odd_in_the_order(head, model):
    later = shrunk(atrophied(head, 2), -1.2)
    there = bs.longitudinal([later, head[0]], times=[72, 70], model=model, measure="structures")
    back = bs.longitudinal([later, head[0]], model=model)
    change = there.changes[0]
    assert change[BRAIN] == pytest.approx(-2.02, abs=0.3) and not there.warnings
    assert change[SCALE] == pytest.approx(1.19, abs=0.15) and not change["notes"]
    for name in ("Left-Thalamus", "Left-Cerebellum-Cortex", "Left-Cerebral-Cortex"):
        assert change["structures_change_percent"][name] == pytest.approx(-2, abs=0.6)
    assert change[f"{BRAIN}_per_year"] == pytest.approx(change[BRAIN] / 2, abs=1e-3)
    for name in (BRAIN, SCALE):
        assert back.changes[0][name] == pytest.approx(-change[name], abs=0.01)


def test_a_growing_skull_is_change_unless_the_person_is_grown_up(head, model):
    def change(percent, times=None):
        visits = [head[0], shrunk(head[0], -percent)]
        return bs.longitudinal(visits, times=times, model=model).changes[0]

    for percent, grown in ((1.5, change(1.5, [6, 7])), (6, change(6))):
        true = 200 * percent / (200 + percent)
        assert grown[BRAIN] == pytest.approx(true, abs=0.15) and grown[SCALE] == 0
        assert grown["skull_growth_percent"] == pytest.approx(true, abs=0.3)
    assert abs(change(3, [40, 41])[BRAIN]) < 0.2


def test_without_a_skull_drift_counts_as_change_and_the_run_says_so(head, model):
    brain = nib.Nifti1Image(voxels(head[0]) * (voxels(head[1]) > 0), head[0].affine)
    (change,) = bs.longitudinal([brain, shrunk(brain, 2)], model=model).changes
    assert change[BRAIN] == pytest.approx(-2.02, abs=0.15) and not change["warnings"]
    assert SCALE not in change and "drift" in change["notes"][0]


def test_a_coils_shading_is_no_change(data, model):
    scans = [data / f"scans/coil_{name}_T1w.nii.gz" for name in ("normalised", "raw")]
    (change,) = bs.longitudinal(scans, model=model).changes
    assert abs(change[BRAIN]) < 0.2 and abs(change[SCALE]) < 0.1


def test_a_table_is_run_by_person_and_resumes(head, tmp_path, capsys):
    nib.save(head[0], tmp_path / "a.nii")
    nib.save(shrunk(head[0], 0), tmp_path / "b.nii")
    (table := tmp_path / "t.csv").write_text("image,Person,age\nb.nii,<x>,62.5\na.nii,<x>,60\n")
    words = ["longitudinal", "--cohort", str(table), "-o", str(out := tmp_path / "out")]
    assert main(words) == 0
    (change,) = json.loads((out / "change.json").read_text())["changes"]
    assert (change["person"], change["from"], change["to"]) == ("<x>", "a", "b")
    said = capsys.readouterr().err
    assert "a, then b (+2.50 years)" in said and "warning" not in said
    assert change["interval_years"] == 2.5 and "halfway space" in (out / "CITATION.md").read_text()
    assert abs(change[BRAIN]) < 0.1 and "change" not in summary_of(out / "a")
    assert "Local change of volume" in (out / "b/report.html").read_text()
    assert (out / "change.tsv").read_text().splitlines()[1].startswith(f"b\t{change[BRAIN]}")
    assert main(words) == 0 and "skipped" in capsys.readouterr().err
    nib.save(shrunk(head[0], 1), tmp_path / "a.nii")
    assert main(words) == 1 and "input changed" in capsys.readouterr().err
    table.write_text("image\na.nii\nb.nii\n")
    assert main(words) == 2 and "column 'person'" in capsys.readouterr().err


def test_other_people_and_other_protocols_are_warned_about(head, model):
    mirrored = nib.Nifti1Image(voxels(head[0])[::-1].copy(), head[0].affine)
    course = bs.longitudinal([head[0], mirrored, simulate_demo(3, "FLAIR")[0]], model=model)
    other, flair = (" ".join(change["warnings"]) for change in course.changes)
    assert "is mirrored" in other and "differ in voxel size and contrast" in flair
    assert "people" not in flair


def test_a_new_lesion_is_found_where_it_was_added(model):
    flair, truth = simulate_demo(2.0, "FLAIR")
    depth = ndimage.distance_transform_edt(voxels(truth) == 3)
    depth[:, :, :55] = 0
    ball = ndimage.distance_transform_edt(depth < depth.max()) <= 1.5
    later = nib.Nifti1Image(voxels(flair) * np.where(ball, 1.8, 1).astype("f4"), flair.affine)
    lesions = bs.longitudinal([flair, later], model=model, measure="lesions").changes[0]["lesions"]
    assert lesions["new_count"] == ndimage.label(ball)[1]
    assert ball[tuple(np.rint(np.array(lesions["new"][0]["centre_mm"]) / 2).astype(int))]


def test_one_visit_is_refused(scan_file, model):
    with pytest.raises(bs.InputError, match="two visits"):
        bs.longitudinal([scan_file], model=model)
