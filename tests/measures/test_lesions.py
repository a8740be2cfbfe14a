import json

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.core.anatomy import LEFT, ROW
from brainseg_torch.core.morphology import seeded_pieces
from brainseg_torch.evaluation.lesionwise import lesionwise_scores
from brainseg_torch.measures import registry
from brainseg_torch.measures.contract import Finding
from brainseg_torch.measures.lesions.counts import LOCATIONS, count_lesions
from brainseg_torch.measures.lesions.evidence import gather_evidence
from brainseg_torch.nn.lesions import NUCLEI, ROWS, WHITE, LesionDetector
from brainseg_torch.simulation.demo_head import simulate_demo


@pytest.fixture(scope="module")
def patient(fine_head):
    """A FLAIR with a lesion deep in each hemisphere, its healthy twin, and the lesions."""
    flair, truth = simulate_demo(2.0, "FLAIR")
    white = voxels(truth) == 3
    depth, lesions = ndimage.distance_transform_edt(white), np.zeros(truth.shape, bool)
    depth[:, :, :55] = 0
    for half in (slice(None, 45), slice(45, None)):
        lesions[half][np.unravel_index(depth[half].argmax(), depth[half].shape)] = True
    lesions = (ndimage.distance_transform_edt(~lesions) <= 4) & white
    image = voxels(flair) * np.where(lesions, 1.9, 1).astype("f4")
    return nib.Nifti1Image(image, flair.affine), flair, lesions


@pytest.fixture(scope="module")
def found(patient, model):
    return bs.segment(patient[0], model=model, measure="lesions")


def test_lesions_are_found_labelled_filled_and_kept_out_of_grey_matter(patient, found, model):
    sick, healthy, truth = patient
    lesions = found.images["lesions"].numpy() > 0
    assert 2 * (lesions & truth).sum() / (lesions.sum() + truth.sum()) > 0.7
    assert ((found.labels.numpy() == 4) == lesions).all() and not found.fractions[:, lesions].any()
    assert found.summary["lesions"]["volume_ml"] == pytest.approx(lesions.sum() * 0.008)
    filled = found.images["filled"].numpy()
    assert (filled == voxels(sick))[~lesions].all()
    assert filled[lesions].mean() == pytest.approx(voxels(healthy)[truth].mean(), rel=0.1)
    grey = bs.segment(healthy, model=model).volumes_ml["gm"]
    assert found.volumes_ml["gm"] == pytest.approx(grey, rel=0.005)


def test_symmetric_lesions_are_warned_about_only_without_the_measure(data, model):
    scan = data / "lesions/P39_visit1_FLAIR.nii.gz"
    for measure, warned in (("", True), ("lesions", False)):
        warnings = bs.segment(scan, model=model, measure=measure).warnings
        assert any("--measure lesions" in warning for warning in warnings) == warned
        assert not any("one side" in warning for warning in warnings)


def test_an_infarct_keeps_a_warning_though_it_is_filled(data, model):
    result = bs.segment(data / "scans/stroke_FLAIR.nii.gz", model=model, measure="lesions")
    assert any("infarct" in warning and "--lesion" in warning for warning in result.warnings)


def test_fat_and_veins_in_thick_slices_are_no_lesions(data, model):
    scan = data / "lesions/clinic252_FLAIR.nii.gz"
    result = bs.segment(scan, model=model, measure="lesions")
    depth_mm = ndimage.distance_transform_edt(
        result.labels > 0, nib.affines.voxel_sizes(result.affine)
    )
    assert depth_mm[result.images["lesions"] > 0].min() > 5


def test_a_users_mask_wins_and_other_measures_see_white_matter(patient, model):
    drawn = patient[2] * (np.arange(90) < 45)[:, None, None]
    mask = nib.Nifti1Image(drawn.astype("u1"), patient[0].affine)
    result = bs.segment(patient[0], lesion=mask, model=model, measure="lesions,structures")
    lesions, numbers = result.images["lesions"] > 0, result.images["structures"]
    assert (result.labels[drawn] == 4).all() and not lesions[drawn].any()
    assert not numbers[drawn].any() and (numbers[45:][lesions[45:]] == 41).float().mean() > 0.95


@pytest.mark.parametrize(("contrast", "words"), [("T1", "understate"), ("T2", "not looked for")])
def test_a_scan_that_is_no_flair_says_so(contrast, words, model):
    result = bs.segment(simulate_demo(3, contrast)[0], model=model, measure="lesions")
    assert words in result.warnings[-1]
    assert (result.summary["lesions"]["volume_ml"] is None) == (contrast == "T2")


def test_with_all_measures_a_t1_alone_is_a_note_and_no_warning(head, model, monkeypatch):
    load = registry.load_measure
    monkeypatch.setattr(
        registry, "load_measure", lambda n, d: load(n, d) if n == "lesions" else lambda _: Finding()
    )
    result = bs.segment(head[0], model=model, measure="all")
    assert result.warnings == [] and "understate" in result.summary["notes"][-1]


def test_a_lesion_is_named_after_what_it_touches():
    parts = torch.full((30, 4, 4), ROW["wm"])
    parts[:2], parts[18:20], parts[24:] = ROW["lateral_ventricle"], ROW["cortex"], ROW["stem"]
    lesions = torch.zeros(30, 4, 4, dtype=torch.bool)
    lesions[2:6, 1, 1] = lesions[9:12, 1, 1] = lesions[17:19, 1, 1] = lesions[26, 1, 1] = True
    counted = count_lesions(lesions, torch.eye(LEFT + 1)[parts].movedim(3, 0))
    assert counted.voxels.tolist() == [4, 3, 2, 1]
    names = [LOCATIONS[number] for number in counted.locations]
    assert names == ["periventricular", "deep", "juxtacortical", "infratentorial"]


def test_specks_and_pieces_without_a_core_are_dropped():
    line = torch.tensor([1, 2, 0, 1, 1, 1, 0, 2, 0, 2, 1, 1]).view(-1, 1, 1)
    kept = seeded_pieces(line > 0, line > 1, 2)
    assert kept.flatten().nonzero()[:, 0].tolist() == [0, 1, 9, 10, 11]
    assert not seeded_pieces(line > 2, line > 2, 2).any()


def test_the_grey_of_the_midline_is_not_offered_as_white_matter():
    parts = torch.tensor([ROW[key] for key in ("wm", "ventral_dc", "stem", "stem")])
    anatomy = torch.eye(LEFT + 1)[parts].T[..., None, None].clone()
    anatomy[LEFT, :, 0, 0] = torch.tensor([0.5, 1, 0.5, 1])
    evidence = gather_evidence(None, None, anatomy, torch.ones(4, 1, 1))
    assert evidence[WHITE].flatten().tolist() == [1, 0, 0, 1]
    assert evidence[NUCLEI].flatten().tolist() == [0, 1, 1, 0]


def test_the_detector_passes_gradcheck_and_keeps_any_shape():
    detector, evidence = (
        LesionDetector(widths=(2, 3)).double(),
        torch.randn(2, ROWS, 3, 5, 2).double(),
    )
    assert detector(evidence).shape == (2, 3, 5, 2)
    torch.testing.assert_close(detector(evidence)[1], detector(evidence[1:])[0])
    assert torch.autograd.gradcheck(detector, evidence.requires_grad_(), fast_mode=True)


def test_lesions_are_scored_one_by_one(found, patient, tmp_path, capsys):
    truth, prediction = torch.zeros(2, 20, 3, 3, dtype=torch.bool)
    truth[[0, 1, 5, 9]], prediction[[1, 14]] = True, True
    assert list(lesionwise_scores(prediction, truth).values()) == pytest.approx([1 / 3, 1 / 2, 0.4])
    found.save(tmp_path / "a", report=False)
    nib.save(nib.Nifti1Image(patient[2].astype("u1"), patient[0].affine), tmp_path / "truth.nii")
    assert main(["evaluate", str(tmp_path / "a"), str(tmp_path / "truth.nii"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["lesion_recall"] == {"lesion": 1}


def test_a_lab_teaches_the_detector_its_own_masks(patient, found, tmp_path):
    """This lab draws its lesions wider."""
    wider = ndimage.binary_dilation(patient[2], iterations=2)
    nib.save(patient[0], tmp_path / "a.nii")
    nib.save(nib.Nifti1Image(wider.astype("u1"), patient[0].affine), tmp_path / "m.nii")
    (tmp_path / "t.csv").write_text("image,label\na.nii,m.nii\n")
    words = ["--cohort", tmp_path / "t.csv", "-o", out := tmp_path / "m.safetensors", "--quiet"]
    assert (
        main(
            [
                "train",
                "--config",
                "train_lesions",
                "--set",
                "training.network_steps=40",
                *map(str, words),
            ]
        )
        == 0
    )
    trained = bs.segment(patient[0], model=out, measure="lesions").images["lesions"]
    assert trained[wider].float().mean() > 1.3 * found.images["lesions"][wider].float().mean()
