import nibabel as nib
import numpy as np
import pytest
from helpers import voxels
from scipy import ndimage, stats

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io.images import read_image


def test_a_clean_scan_has_no_warning(result):
    assert result.warnings == []


@pytest.mark.parametrize("config", [None, "dmc-em-1"])
def test_voxels_far_too_large_are_refused_before_they_fill_the_memory(head, config):
    affine = head[0].affine @ np.diag([4, 4, 4, 1])
    scan, labels = (read_image(nib.Nifti1Image(voxels(each), affine)).volume for each in head)
    with pytest.raises(bs.InputError, match=r"would span \d+ x \d+ x \d+ mm. Check its voxel size"):
        bs.load_model(config=config)([scan], labels.data[0] > 0)


def shaken(array):
    """The head jerks by some 5 mm between the lines of k-space."""
    frequency = np.fft.fftfreq(array.shape[1])[:, None]
    shifts = np.random.default_rng(0).normal(0, 2, frequency.shape) * (abs(frequency) > 0.06)
    lines = np.fft.fft(array, axis=1) * np.exp(2j * np.pi * frequency * shifts)
    return abs(np.fft.ifft(lines, axis=1))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda array: np.minimum(array, np.percentile(array, 92)), "clipped"),
        (lambda array: stats.rankdata(array).reshape(array.shape), "equalised"),
        (lambda array: array * (np.indices(array.shape)[0] < len(array) // 2), "one hemisphere"),
        (lambda array: array * (np.subtract(*np.indices(array.shape)[1:]) < 28), "defacing"),
        (shaken, "motion"),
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
    assert not any("gadolinium" in message for message in said)
    assert cause == "noise" or not any("bias field" in message for message in said)


def test_a_resected_hemisphere_is_named_and_not_drawn_in(head, model, result):
    array, labels = voxels(head[0]), voxels(head[1])
    across = np.indices(array.shape)[0]
    cavity = (labels > 0) & (across < across[labels > 0].mean())
    csf = array[ndimage.binary_erosion(labels == 1)]
    array[cavity] = np.random.default_rng(0).choice(csf, cavity.sum())
    found = bs.segment(nib.Nifti1Image(array, head[0].affine), model=model)
    assert "one hemisphere" in found.warnings[0] and "bias field" not in "".join(found.warnings)
    assert (found.labels.numpy()[cavity] == 3).mean() < 0.1
    assert (found.labels == result.labels).numpy()[(labels > 0) & ~cavity].mean() > 0.85


def test_very_large_ventricles_are_not_blamed_on_the_header(head, model):
    array, labels = voxels(head[0]), voxels(head[1])
    inner = ndimage.binary_erosion(labels > 0, iterations=10) & (labels == 1)
    grown = ndimage.binary_dilation(ndimage.binary_opening(inner), iterations=9)
    array[grown] = np.random.default_rng(0).choice(array[inner], grown.sum())
    warnings = bs.segment(nib.Nifti1Image(array, head[0].affine), model=model).warnings
    assert "ventricles are very large" in warnings[0] and "header" not in "".join(warnings)


@pytest.mark.parametrize(("name", "cause"), [("infant23m", "infant"), ("gadolinium", "gadolinium")])
def test_an_unusual_real_scan_is_named(name, cause, data, model):
    scan = nib.load(data / f"scans/{name}_T1w.nii.gz").slicer[::2, ::2, ::2]
    said = " ".join(bs.segment(scan, model=model).warnings)
    assert cause in said and "fits the atlas badly" not in said


def test_a_ct_in_any_scale_is_refused_and_leaves_no_folder(head, tmp_path, capsys):
    brain = voxels(head[1]) > 0
    bone, scalp = (ndimage.binary_dilation(brain, iterations=steps) for steps in (3, 6))
    array = np.select([brain, bone, scalp], [0.47, 1, 0.45]) + 0.002 * np.random.default_rng(
        0
    ).normal(size=brain.shape)
    nib.save(nib.Nifti1Image(array, head[0].affine), tmp_path / "a.nii")
    assert main(["segment", str(tmp_path / "a.nii"), "-o", str(tmp_path)]) == 1
    assert "a.nii looks like a CT" in capsys.readouterr().err and not (tmp_path / "a").exists()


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
