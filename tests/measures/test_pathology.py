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
    finding, second = summary_of(tmp_path)["pathology"]
    outline, truth = (
        voxels(path) > 0
        for path in (tmp_path / "pathology.nii.gz", data / "scans/tumour_lesion.nii.gz")
    )
    assert 2 * (outline & truth).sum() / (outline.sum() + truth.sum()) > 0.6
    assert (tumour.labels[outline] == 4).all() and not tumour.fractions[:, outline].any()
    assert (finding["kind"], finding["side"]) == ("lesion", "left")
    total_ml = finding["volume_ml"] + second["volume_ml"]
    assert total_ml == pytest.approx(tumour.summary["lesion_ml"], abs=0.002)
    warning, _ = (each for each in tumour.warnings if "tumour" in each)
    assert f"{finding['side']} {finding['place']}" in warning
    assert "Finding 1, " in (tmp_path / "report.html").read_text()
    assert not tumour.summary["measures"]


def test_the_users_lesion_wins_and_a_finding_elsewhere_stays(data, model):
    """The scan has a second bright lesion, which its mask leaves out."""
    drawn = data / "scans/tumour_lesion.nii.gz"
    found = bs.segment(data / "scans/tumour_FLAIR.nii.gz", lesion=drawn, model=model)
    (finding,), other = found.summary["pathology"], found.images["pathology"] > 0
    assert (finding["side"], finding["place"]) == ("right", "temporal lobe")
    image = found.corrected[0]
    assert image[other].quantile(0.75) > 1.2 * image[found.labels == 3].median()
    assert np.array_equal((found.labels == 4) & ~other, voxels(drawn) > 0)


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
