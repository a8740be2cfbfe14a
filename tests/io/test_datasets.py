import os

import nibabel as nib
import numpy as np
import pytest
import torch

from brainseg_torch.io.datasets import find_scans
from brainseg_torch.io.entities import _parsed, entities
from brainseg_torch.io.headers import nifti_sides_mm
from brainseg_torch.io.images import read_image
from brainseg_torch.io.inputs import stacked


def dataset(root, *names):
    """Each scan is a header of a whole head, or of a narrow slab if its name says so."""
    (root / "dataset_description.json").write_text("{}")
    for name in names:
        (anat := root / f"sub-{name[0]}/anat").mkdir(parents=True, exist_ok=True)
        affine = np.diag([5 if "slab" in name else 20, 20, 20, 1])
        nib.save(nib.Nifti1Image(np.ones((10, 10, 10), "u1"), affine), anat / f"sub-{name}.nii")
    return root


def found(root, *arguments):
    subjects = find_scans(root, *arguments).subjects
    return {s.name[4:]: s.fault or [path.name[4:-4] for path in s.inputs()] for s in subjects}


def test_every_participant_gets_a_scan_or_a_fault(tmp_path):
    names = "1_T1w", "1_desc-defaced_T1w", "2_UNIT1", "2_inv-1_MP2RAGE", "3_desc-defaced_T1w"
    dataset(tmp_path, *names, "4_run-1_acq-x_T1w", "5_T2w")
    (tmp_path / "sub-6/func").mkdir(parents=True)
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t3\nsub-7\t4\n")
    subjects = found(tmp_path)
    faults = [subjects.pop(name) for name in "567"]
    assert all(f"sub-{n} has no T1w or UNIT1" in each for n, each in enumerate(faults, 5))
    assert subjects == {
        "1_T1w": ["1_T1w"],
        "2_UNIT1": ["2_UNIT1"],
        "3_T1w": ["3_desc-defaced_T1w"],
        "4_acq-x_run-1_T1w": ["4_run-1_acq-x_T1w"],
    }


def test_a_contrast_is_a_channel_only_if_everyone_has_it(tmp_path):
    dataset(tmp_path, "1_T1w", "1_T2w", "1_FLAIR", "2_T1w", "2_FLAIR")
    assert found(tmp_path, ["1"]) == {"1_T1w": ["1_T1w", "1_FLAIR"]}
    assert "T2w: not used" in find_scans(tmp_path).notes[0]
    assert found(tmp_path, [], ["T1w", "T2w"]) == {"1_T1w": ["1_T1w", "1_T2w"], "2_T1w": ["2_T1w"]}


def test_a_study_without_t1_starts_from_the_contrast_that_it_has(tmp_path):
    dataset(tmp_path, "1_FLAIR", "2_FLAIR", "3_FLAIR", "3_T2w")
    assert list(found(tmp_path).values()) == [["1_FLAIR"], ["2_FLAIR"], ["3_FLAIR"]]


@pytest.mark.parametrize("neck", ["acq-cspine", "acq-slab"])
def test_a_scan_of_the_neck_is_neither_a_result_nor_a_channel(neck, tmp_path):
    dataset(tmp_path, "1_T1w", f"1_{neck}_T1w", f"1_{neck}_T2w", f"2_{neck}_T1w")
    assert found(tmp_path, ["1"]) == {"1_T1w": ["1_T1w"]}
    assert "no T1w or UNIT1 scan of the head" in found(tmp_path)["2"]
    assert f"sub-1_{neck}_T1w.nii" in " ".join(find_scans(tmp_path).notes)


def test_a_scan_that_was_not_fetched_is_not_replaced_by_another_contrast(tmp_path):
    dataset(tmp_path, "1_T1w", "2_T2w")
    (link := tmp_path / "sub-2/anat/sub-2_T1w.nii").symlink_to("absent")
    assert found(tmp_path)["2_T1w"] == ["2_T1w"]
    with pytest.raises(ValueError, match=r"sub-2_T1w\.nii is a link to a missing file"):
        read_image(link)


def test_echoes_in_a_file_each_are_one_scan_as_they_are_in_one_file(head, tmp_path):
    dataset(tmp_path, *(f"1_echo-{n}_T1w" for n in (1, 2, 10)))
    (subject,) = find_scans(tmp_path).subjects
    echoes = np.stack([head[0].get_fdata(dtype="f4") * gain for gain in (1, 0.9, 0.8)], 3)
    for number, path in enumerate(subject.inputs()):
        nib.save(nib.Nifti1Image(echoes[..., number], head[0].affine), path)
    assert subject.name == "sub-1_T1w" and "echo-10" in subject.echoes[1].name
    whole = read_image(nib.Nifti1Image(echoes, head[0].affine))
    assert torch.equal(read_image(stacked(subject.inputs())).volume.data, whole.volume.data)


def test_the_nearest_sidecar_gives_the_field_strength_and_no_folder_is_listed_twice(
    tmp_path, monkeypatch
):
    dataset(tmp_path, *(f"{n}_{suffix}" for n in "123" for suffix in ("T1w", "T2w")))
    for name, tesla in {"T1w": 3, "T2w": 1.5, "sub-1/sub-1_T2w": 3}.items():
        (tmp_path / f"{name}.json").write_text(f'{{"MagneticFieldStrength": {tesla}}}')
    (tmp_path / "sub-2/anat/sub-2_T2w.json").write_text('{"MagneticFieldStrength": 3}', "utf-16")
    (tmp_path / "sub-3/anat/sub-3_T2w.json").write_text("{broken")
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
    assert [len(files) for files in found(tmp_path, [], ["T1w", "T2w"]).values()] == [2, 2, 1]
    assert len(listed) == len(set(listed)) >= 7


@pytest.mark.parametrize(
    "start", ["sub-01", "sub-A1_ses-02", "sub-a+b_ses-1", "sub-1_ses-x.y", "x"]
)
def test_a_name_has_the_entities_that_pybids_finds(start):
    name = f"{start}_acq-7T_run-02_T1w.nii.gz"
    assert entities(name) == _parsed(name) and entities(name)["acq"] == "7T"


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_field_of_view_is_read_quickly_only_from_a_plain_header(name, tmp_path):
    voxels, affine = np.ones((4, 5, 6), "u1"), np.diag([2, 3, 0.5, 1])
    nib.save(nib.Nifti1Image(voxels, affine), path := str(tmp_path / name))
    assert nifti_sides_mm(path) == [8, 15, 3]
    nib.save(nib.Nifti2Image(voxels, affine), path)
    assert nifti_sides_mm(path) is None
