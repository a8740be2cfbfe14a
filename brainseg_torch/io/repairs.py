"""Repair faults in a file where it is clear what was meant."""

import math

import nibabel as nib
import torch
from torch import Tensor

MOST_ECHOES = 8
QUATERNION = ("quatern_b", "quatern_c", "quatern_d")


def mend_quaternion(header: nib.Nifti1Header) -> nib.Nifti1Header:
    """The header with a valid qform: a rounding error is normalised, and a worse one dropped."""
    try:
        header.get_qform_quaternion()
    except ValueError:
        header, length = header.copy(), math.hypot(*(header[name] for name in QUATERNION))
        for name in QUATERNION:
            header[name] = header[name] / length
        if length > 1.01:
            header["qform_code"] = 0
    return header


def undo_overflow(voxels: Tensor) -> Tensor | None:
    """Unwrap voxels (X, Y, Z, N) whose brightest values overflowed to negative. None if none did.

    Overflow leaves values at both ends of the signed range, with large jumps between neighbours.
    """
    sample = voxels[::4, ::4, :, 0]
    low, high = map(float, sample.aminmax())
    if low >= 0 or abs(low + high) > 0.1 * high:
        return None
    low, high = map(float, voxels.aminmax())
    is_whole = torch.equal(sample, sample.round())
    period = 2 ** round(math.log2(high - low)) if is_whole else high - low
    if abs(period - (high - low)) > 0.1 * period:  # The integers were scaled.
        period = high - low

    def cliffs(values: Tensor) -> Tensor:
        return (values.diff().abs() > 0.75 * period).sum()

    def unwrapped(values: Tensor) -> Tensor:
        # Ringing makes a few dark voxels slightly negative, and those did not wrap.
        return values + period * (values < -0.02 * period)

    return unwrapped(voxels) if cliffs(sample) > 10 + 5 * cliffs(unwrapped(sample)) else None


def combine_echoes(voxels: Tensor) -> Tensor | None:
    """The root mean square (X, Y, Z, 1) of a multi-echo scan. None if the volumes are no echoes."""
    sample = voxels[::3, ::3, ::3].flatten(0, 2).T
    means = sample.mean(1)
    steps = means[1:] / means[:-1]
    fades = means[-1] < 0.99 * means[0] and steps.min() > 0.6 and steps.max() < 1.05
    if not fades or not torch.corrcoef(sample).diagonal(1).min() > 0.85:
        return None
    return voxels.square().mean(3, keepdim=True).sqrt()
