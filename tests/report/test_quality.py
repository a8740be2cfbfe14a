import nibabel as nib
import numpy as np
import pytest
from helpers import voxels

import brainseg_torch as bs


def test_a_clean_scan_has_no_warning(result):
    assert result.warnings == []


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda array: array[:, ::-1], "orientation"),
        (lambda array: array.transpose(0, 2, 1), "orientation"),
        (lambda array: array[:, :, :48], "cuts off the brain (top)"),
        (lambda array: array + np.random.default_rng(0).normal(0, 300, array.shape), "noise"),
    ],
)
def test_damage_is_named(damage, cause, head, model):
    try:
        said = bs.segment(
            nib.Nifti1Image(damage(voxels(head[0])), head[0].affine), model=model
        ).warnings
    except bs.InputError as error:
        said = [str(error)]
    assert any(cause in message for message in said)


@pytest.mark.parametrize("name", ["stroke_T1w", "stroke_FLAIR", "tumour_FLAIR", "tumour_T2w"])
def test_a_real_lesion_is_warned_about(name, data, model):
    warnings = bs.segment(data / f"scans/{name}.nii.gz", model=model).warnings
    assert any("--lesion" in warning for warning in warnings)


def test_ventricles_as_bright_as_cortex_stay_csf_with_a_warning(data, model):
    scans = [data / f"scans/adult_{contrast}.nii.gz" for contrast in ("PDw", "T1w")]
    alone, both = (bs.segment(each, model=model) for each in (scans[:1], scans))
    x, y, z = (int(middle) for middle in both.mask.nonzero().float().mean(0))
    centre = slice(x - 25, x + 25), slice(y - 35, y + 35), slice(z, z + 8)
    ventricles = both.labels[centre] == 1
    assert (alone.labels[centre][ventricles] == 1).float().mean() > 0.7
    assert any("CSF and grey" in warning for warning in alone.warnings)
    assert not any("--lesion" in warning for warning in alone.warnings)
