"""Findings in real heads, from the scan to the files."""

import nibabel as nib
import numpy as np
import pytest
from helpers import summary_of, voxels
from scipy import ndimage

import brainseg_torch as bs


@pytest.fixture(scope="module")
def tumour(data, model):
    return bs.segment(data / "scans/tumour_FLAIR.nii.gz", model=model)


def test_a_healthy_head_has_an_empty_list_and_no_map(result):
    assert result.summary["pathology"] == [] and "pathology" not in result.images


def test_a_tumour_is_outlined_named_shown_and_kept_out_of_the_tissues(tumour, data, tmp_path):
    tumour.save(tmp_path)
    (finding,) = summary_of(tmp_path)["pathology"]
    outline, truth = (
        voxels(path) > 0
        for path in (tmp_path / "pathology.nii.gz", data / "scans/tumour_lesion.nii.gz")
    )
    assert 2 * (outline & truth).sum() / (outline.sum() + truth.sum()) > 0.6
    assert (tumour.labels[outline] == 4).all() and not tumour.fractions[:, outline].any()
    assert (finding["kind"], finding["volume_ml"]) == ("lesion", tumour.summary["lesion_ml"])
    (warning,) = (each for each in tumour.warnings if "tumour" in each)
    assert f"{finding['side']} {finding['place']}" in warning
    assert "Finding 1, " in (tmp_path / "report.html").read_text()
    assert not tumour.summary["measures"]


def test_the_users_lesion_wins(data, model):
    drawn = data / "scans/tumour_lesion.nii.gz"
    found = bs.segment(data / "scans/tumour_FLAIR.nii.gz", lesion=drawn, model=model)
    assert found.summary["pathology"] == []
    assert np.array_equal(found.labels == 4, voxels(drawn) > 0)


def test_a_cavity_is_csf_and_what_it_touches_has_no_volume(data, model):
    image = nib.load(data / "freesurfer6/sub-01_T1.mgz").slicer[::2, ::2, ::2]
    labels = voxels(data / "freesurfer6/sub-01_aparc+aseg.mgz")[::2, ::2, ::2]
    values = voxels(image).astype("f4")
    cavity = ndimage.binary_dilation(np.isin(labels, (53, 54)), iterations=3) & (labels > 0)
    values[cavity] = np.median(values[labels == 43]) + np.random.default_rng(0).normal(
        0, 2, cavity.sum()
    )
    found = bs.segment(nib.Nifti1Image(values, image.affine), model=model, measure="structures")
    (finding,) = found.summary["pathology"]
    assert [finding[key] for key in ("kind", "side", "place")] == [
        "cavity",
        "right",
        "temporal lobe",
    ]
    assert found.fractions[0, ndimage.binary_erosion(cavity)].mean() > 0.95
    volumes = found.summary["structures_ml"]
    assert volumes["Right-Hippocampus"] is None and volumes["Left-Hippocampus"] > 3
