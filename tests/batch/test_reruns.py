"""The same command again: after an edit, or with more to measure."""

import csv
import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import summary_of, voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io.edits import read_edits


@pytest.fixture(scope="module")
def finished(scan_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert main(["segment", str(scan_file), "-o", str(out), "--measure", "structures"]) == 0
    return out


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out") / "head"


@pytest.fixture
def run(scan_file, folder):
    return lambda *words: main(["segment", str(scan_file), "-o", str(folder.parent), *words])


def save(values, path):
    """As an editor might: in another data type and order of axes."""
    image = nib.Nifti1Image(values.astype("f4"), nib.load(path).affine)
    nib.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), path)


def without_top(folder):
    """Erase the top of the mask. Returns what is left, and what was erased."""
    whole = voxels(folder / "mask.nii.gz") > 0
    mask = whole & (np.arange(whole.shape[2]) < np.flatnonzero(whole.any((0, 1)))[-6])
    save(mask, folder / "mask.nii.gz")
    return mask, whole & ~mask


def row_of(table):
    with table.open() as file:
        return next(csv.DictReader(file, delimiter="\t"))


def test_a_map_that_was_only_saved_again_is_no_edit(folder, run, capsys):
    for name in ("mask", "labels", "structures"):
        save(voxels(folder / f"{name}.nii.gz"), folder / f"{name}.nii.gz")
    assert run() == 0 and "already finished" in capsys.readouterr().err


def test_an_edited_mask_is_followed_until_it_is_discarded(folder, run, capsys):
    before, (mask, erased) = summary_of(folder), without_top(folder)
    assert run() == 0 and "follows your edit" in capsys.readouterr().err
    after = summary_of(folder)
    assert after["edited"] == ["mask"] and "Edited by hand" in (folder / "report.html").read_text()
    assert after["volumes_ml"]["gm"] < before["volumes_ml"]["gm"] - 5
    assert {row_of(folder.parent / f"{n}.tsv")["edited"] for n in ("volumes", "structures")} == {
        "mask"
    }
    assert ((voxels(folder / "labels.nii.gz") > 0) == mask).all()
    assert run() == 0 and "already finished" in capsys.readouterr().err
    assert run("--overwrite", "--method", "hmrf-em", "--no-report") == 0
    assert not voxels(folder / "labels.nii.gz")[erased].any() and "icv_ml" in summary_of(folder)
    assert run("--overwrite", "--discard-edits", "--no-report") == 0
    assert summary_of(folder)["volumes_ml"] == pytest.approx(before["volumes_ml"])
    assert not summary_of(folder)["edited"] and not (folder / "edits").exists()


def test_painted_tissues_and_structures_change_their_volumes(folder, run):
    before = summary_of(folder)
    labels, numbers = (voxels(folder / f"{name}.nii.gz") for name in ("labels", "structures"))
    grown = ndimage.binary_dilation(numbers == 17) & np.isin(numbers, [2, 18])
    deep = ndimage.binary_erosion(numbers == 41, iterations=2)
    save(np.where(grown, 17, numbers), folder / "structures.nii.gz")
    save(np.where(deep, 1, labels), folder / "labels.nii.gz")
    assert run() == 0
    after = summary_of(folder)
    assert after["edited"] == ["labels", "structures"]
    labels, numbers = (voxels(folder / f"{name}.nii.gz") for name in ("labels", "structures"))
    assert (numbers[grown] == 17).all() and (labels[grown] == 2).all() and (labels[deep] == 1).all()

    def gain(key, name):
        return (after[key][name] - before[key][name]) * 1000 / 2.5**3

    assert gain("volumes_ml", "csf") == pytest.approx(deep.sum(), rel=0.05)
    assert gain("structures_ml", "Left-Hippocampus") == pytest.approx(grown.sum(), rel=0.3)


def test_a_measure_is_added_beside_the_others_and_its_map_can_be_edited(folder, run, capsys):
    before = summary_of(folder)
    assert run("--measure", "lesions") == 0
    assert (added := summary_of(folder))["measures"] == ["lesions", "structures"]
    assert added["icv_ml"] == before["icv_ml"] and (folder.parent / "lesions.tsv").exists()
    assert run("--measure", "structures") == 0 and "already finished" in capsys.readouterr().err
    drawn = ndimage.binary_erosion(voxels(folder / "structures.nii.gz") == 2, iterations=3)
    save(drawn, folder / "lesions.nii.gz")
    assert run() == 0 and drawn.sum() > 10
    assert summary_of(folder)["lesions"]["volume_ml"] == pytest.approx(drawn.sum() / 64, abs=0.01)
    assert (voxels(folder / "labels.nii.gz")[drawn] == 4).all()


def test_an_atlas_is_added_beside_another_and_a_lost_one_is_named(folder, run, tmp_path, capsys):
    affine = nib.affines.from_matvec(6 * np.eye(3), [-27, -40, 0])
    for name, label in (("first", 1), ("second", 2)):
        nib.save(
            nib.Nifti1Image(np.full((10, 9, 8), label, "u1"), affine), tmp_path / f"{name}.nii"
        )
        assert run("--atlas", str(tmp_path / f"{name}.nii")) == 0
    assert list(summary_of(folder)["atlas_gm_ml"]) == ["2"] and "icv_ml" in summary_of(folder)
    first, second = (row_of(folder.parent / f"{name}.tsv") for name in ("atlas_first", "atlas"))
    assert float(first["1"]) == float(second["2"]) > 0
    (tmp_path / "first.nii").unlink()
    assert run("--measure", "lesions") == 1 and "atlas that is lost" in capsys.readouterr().err


def test_an_edit_outlives_longitudinal(folder, scan_file, tmp_path):
    erased, later = without_top(folder)[1], shutil.copy(scan_file, tmp_path / "later.nii.gz")
    words = ["longitudinal", scan_file, later, "-o", folder.parent, "--overwrite", "--no-report"]
    assert main([*map(str, words)]) == 0 and summary_of(folder)["edited"] == ["mask"]
    assert not voxels(folder / "labels.nii.gz")[erased].any()
    assert voxels(folder.parent / "later/labels.nii.gz")[erased].any()


def test_python_saves_over_an_edit_only_if_it_follows_it(folder, result, scan_file, model):
    mask, _ = without_top(folder)
    with pytest.raises(bs.InputError, match="holds edits of mask"):
        result.save(folder, overwrite=True)
    followed = bs.segment(scan_file, model=model, edits=folder)
    followed.save(folder, overwrite=True, report=False, images=False)
    assert (followed.mask.numpy() == mask).all() and list(read_edits(folder).maps) == ["mask"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda labels: labels[2:], "no longer lies on the scan's grid"),
        (
            lambda labels: ndimage.gaussian_filter(labels.astype(float), 1),
            "values that are no labels",
        ),
        (lambda labels: 3 * labels, r"holds the label"),
    ],
)
def test_a_faulty_edit_is_named_and_kept(change, cause, folder, run, capsys):
    save(change(voxels(path := folder / "labels.nii.gz")), path)
    content = path.read_bytes()
    assert run() == run("--overwrite") == 1 and path.read_bytes() == content
    said = capsys.readouterr().err
    assert "labels.nii.gz" in said and cause in said


def test_an_edit_of_an_earlier_releases_result_is_not_lost_in_silence(folder, run, capsys):
    shutil.rmtree(folder / ".unedited")
    summary = summary_of(folder)
    summary["files"] = [name for name in summary["files"] if ".unedited" not in name]
    (folder / "summary.json").write_text(json.dumps(summary))
    os.utime(folder / "summary.json", (0, 0))
    without_top(folder)
    assert run("--overwrite") == 1 and "was changed after its result" in capsys.readouterr().err
