"""Cohorts as labs really hand them over."""

import json
import shutil
import warnings
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.configs import read_config
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning import CohortDataModule
from brainseg_torch.lightning.cohorts.checks import CohortWarning
from brainseg_torch.lightning.cohorts.examples import load_example
from brainseg_torch.lightning.cohorts.labels import UNKNOWN, drawn_dice, with_undrawn_slices
from brainseg_torch.lightning.cohorts.people import people_among
from brainseg_torch.lightning.cohorts.preparation import leave_out_undrawn_classes
from brainseg_torch.lightning.cohorts.sources import (
    inputs_of,
    read_subjects,
    with_described_classes,
)
from brainseg_torch.lightning.cohorts.subjects import load_subject
from brainseg_torch.lightning.gradients.descent import segmentation_loss
from brainseg_torch.lightning.recipe import read_recipe


@pytest.fixture
def labels(cohort):
    return nib.load(cohort.parent / "label1.nii")


def table_of(cohort, folder, **maps):
    """A table that gives the cohort's first scan each of these label maps, or arrays."""
    scan = cohort.parent / "scan1.nii"
    for name, each in maps.items():
        image = each if hasattr(each, "affine") else nib.Nifti1Image(each, nib.load(scan).affine)
        nib.save(image, folder / f"{name}.nii")
    rows = (f"{name},{scan},{name}.nii" for name in maps)
    (folder / "t.csv").write_text("\n".join(["subject,image,label", *rows]))
    return folder / "t.csv"


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("drawn", [slice(None, None, 4), slice(28, 34), slice(30, 31)])
def test_skipped_slices_are_unknown_and_drawn_ones_stay(axis, drawn, labels):
    scan = read_image(labels).volume
    whole, kept = scan.data[0].char(), torch.zeros(labels.shape, dtype=torch.bool)
    kept.movedim(axis, 0)[drawn] = True
    found, count = with_undrawn_slices(whole * kept, scan)
    assert torch.equal(found[kept], whole[kept]) and count > 20
    assert (found[~kept & (whole > 0)] == UNKNOWN).all()


def test_whole_anatomy_and_scattered_lesions_have_no_skipped_slice(labels):
    scan = read_image(labels).volume
    specks = torch.zeros(labels.shape, dtype=torch.int8)
    for at in range(5, 50, 7):
        specks[at : at + 3, 55 - at : 58 - at, at // 2] = 1
    thick = Volume(scan.data[..., ::2], scan.affine * torch.tensor([1, 1, 2, 1]))
    for each, grid in ((scan.data[0], scan), (specks, scan), (thick.data[0], thick)):
        assert with_undrawn_slices(each.char(), grid)[1] == 0


def test_what_was_not_drawn_moves_neither_the_loss_nor_the_dice():
    labels, logits = torch.randint(3, (6, 6, 6)), torch.randn(4, 6, 6, 6, requires_grad=True)
    found = labels.clone()
    labels[::2], found[::2] = UNKNOWN, 1
    segmentation_loss(logits.softmax(0), labels, torch.ones_like(labels)).backward()
    assert not logits.grad[:, ::2].any() and logits.grad[:, 1::2].all()
    assert drawn_dice(found, labels, 3).tolist() == pytest.approx([1, 1, np.nan], nan_ok=True)


def test_cropped_labels_and_a_rounded_header_are_the_same_labels(cohort, labels, model, tmp_path):
    drawn = np.argwhere(voxels(labels))
    cropped = labels.slicer[tuple(map(slice, drawn.min(0), drawn.max(0) + 1))]
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=np.radians(0.066)))
    turned = nib.Nifti1Image(voxels(labels), turn @ labels.affine)
    table = table_of(cohort, tmp_path, cropped=cropped, turned=turned)
    with warnings.catch_warnings(action="error", category=CohortWarning):
        CohortDataModule(table).check(model)
    for subject in read_subjects(table):
        assert (load_subject(subject, read_recipe({})).label.numpy()[0] == voxels(labels)).all()


def test_labels_off_their_scan_are_named(cohort, labels, model, tmp_path):
    table = table_of(cohort, tmp_path, right=labels, wrong=voxels(labels)[..., ::-1])
    with pytest.raises(
        bs.InputError, match=r"(?s)1 problem.*wrong.nii does not lie.*bottom to top"
    ):
        CohortDataModule(table).check(model)
    table = table_of(cohort, tmp_path, right=labels, moved=np.roll(voxels(labels), 5, 1))
    with pytest.warns(CohortWarning, match=r"labels of \S*moved.nii may not lie on their scans"):
        CohortDataModule(table).check(model)


def test_a_class_that_was_not_drawn_is_named_and_not_taught_as_background(
    cohort, labels, model, tmp_path
):
    no_csf = voxels(labels) * (voxels(labels) > 1)
    data = CohortDataModule(table_of(cohort, tmp_path, all=labels, a=no_csf, b=no_csf))
    with pytest.warns(CohortWarning, match=r"class 'csf' in \S*a.nii, \S*b.nii"):
        assert data.check(model)
    paths = data.examples(model, tmp_path)[0].originals().paths()
    leave_out_undrawn_classes(paths)
    whole, partial, _ = (load_example(path).labels for path in paths)
    assert (whole != UNKNOWN).all() and (partial[whole == 1] == UNKNOWN).float().mean() > 0.99
    assert (partial[whole == 3] == 3).float().mean() > 0.2
    assert (partial[whole == 0] == 0).float().mean() > 0.3


def test_slicer_segments_in_another_order_are_refused(cohort, tmp_path):
    image = sitk.ReadImage(cohort.parent / "label1.nii")
    for file, names in (("a", ("csf", "gm", "wm")), ("b", ("gm", "csf", "wm"))):
        for index, name in enumerate(names):
            image.SetMetaData(f"Segment{index}_Name", name)
            image.SetMetaData(f"Segment{index}_LabelValue", str(index + 1))
        sitk.WriteImage(image, tmp_path / f"{file}.seg.nrrd", True)
    rows = (f"{cohort.parent}/scan1.nii,{file}.seg.nrrd" for file in "ab")
    (table := tmp_path / "t.csv").write_text("\n".join(["image,label", *rows]))
    with pytest.raises(bs.InputError, match=r"'gm' is 2 in \S*a.seg.nrrd and 1 in \S*b.seg.nrrd"):
        bs.train("train_structures", table, tmp_path / "m.safetensors")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("subject,person,image", "{p}{v},{p},{p}{v}.nii"),
        ("subject,session,image", "{p},{v},{p}{v}.nii"),
        ("patient_id,image", "{p},{p}{v}.nii"),
        ("image", "sub-{p}_ses-{v}_T1w.nii"),
    ],
)
def test_a_persons_rescans_stay_together_in_any_order(header, row, tmp_path):
    rows, found = [row.format(p=person, v=visit) for person in "ab" for visit in (1, 2)], []
    for order in (rows, rows[::-2] + rows[::2]):
        (tmp_path / "t.csv").write_text("\n".join([header, *order]))
        people = people_among(read_subjects(tmp_path / "t.csv"))
        found.append([[subject.images[0].name for subject in scans] for scans in people])
    names = [each.rpartition(",")[2] for each in rows]
    assert found == [[names[:2], names[2:]]] * 2


def test_scans_of_one_name_in_their_own_folders_are_different_people(tmp_path):
    (tmp_path / "t.csv").write_text("image\na/T1w.nii\nb/T1w.nii")
    assert len(people_among(read_subjects(tmp_path / "t.csv"))) == 2


def test_a_validation_on_people_who_are_trained_on_is_warned_about(cohort, model):
    first, second = (replace(s, columns={"Person": "a"}) for s in read_subjects(cohort))
    with pytest.warns(CohortWarning, match="scan2 are of people who are also trained on"):
        CohortDataModule([first], validation=[second]).check(model)


@pytest.mark.parametrize("layout", ["nnU-Net 2", "nnU-Net 1", "Decathlon"])
def test_a_folder_with_a_dataset_json_is_a_cohort(layout, cohort, tmp_path):
    scan, names = nib.load(cohort.parent / "scan1.nii"), ["background", "WM", "Grey matter"]
    channels = [voxels(scan), 2000 - voxels(scan)]
    for folder in ("imagesTr", "labelsTr"):
        (tmp_path / folder).mkdir()
    shutil.copy(cohort.parent / "label1.nii", tmp_path / "labelsTr/a.nii")
    files = {"a": np.stack(channels, 3)}
    files = files if layout == "Decathlon" else {f"a_000{n}": c for n, c in enumerate(channels)}
    for name, values in files.items():
        nib.save(nib.Nifti1Image(values, scan.affine), tmp_path / f"imagesTr/{name}.nii")
    about = {"modality": {"0": "T1", "1": "T2"}, "labels": dict(enumerate([*names, "ignore"]))}
    about["training"] = [{"image": "./imagesTr/a.nii", "label": "./labelsTr/a.nii"}]
    if layout == "nnU-Net 2":
        labels = {name: value for value, name in about["labels"].items()}
        about = {"channel_names": about["modality"], "labels": labels, "file_ending": ".nii"}
    (tmp_path / "dataset.json").write_text(json.dumps(about))
    (subject,) = read_subjects(tmp_path)
    for image, values in zip(inputs_of(subject).images, channels, strict=True):
        assert (image.volume.data[0].numpy() == values).all() and "imagesTr" in image.name
    recipe = read_recipe(with_described_classes(read_config("train_fine_tune"), tmp_path))
    assert recipe.classes == {"wm": [1], "grey_matter": [2]} and recipe.numbering()[3] == UNKNOWN
    own = {"classes": {"brain": [1, 2, 3]}}
    assert with_described_classes(own, tmp_path) == own
    structures = with_described_classes(read_config("train_structures"), tmp_path)["structures"]
    assert structures["names"] == {1: "WM", 2: "Grey matter"}


@pytest.mark.parametrize(
    ("about", "cause"),
    [
        (None, "dataset.json does not exist"),
        ({"labels": {"a": 1}}, "not laid out as nnU-Net's"),
        ({"labels": {"a": [1, 2]}}, "classes cannot overlap"),
        ({"labels": {"a": 1}, "channel_names": {"0": "T1"}}, "no .nii.gz files in imagesTr"),
    ],
)
def test_a_wrong_dataset_json_is_named(about, cause, tmp_path):
    if about:
        (tmp_path / "dataset.json").write_text(json.dumps(about))
    with pytest.raises(bs.InputError, match=cause):
        bs.train("train_fine_tune", tmp_path, tmp_path / "m.safetensors")
