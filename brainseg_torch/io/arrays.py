"""Bare tensors and arrays, which an affine turns into images."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError

MOST_CHANNELS = 7  # A scan has more slices than that.


def _is_bare(source: Any) -> bool:
    """MONAI's tensors have an affine of their own."""
    return isinstance(source, Tensor | np.ndarray) and not hasattr(source, "affine")


def _as_array(values: Any, dtype: torch.dtype) -> np.ndarray:
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values, float))
    return values.detach().cpu().to(dtype).numpy()


def _channels(source: Any, affine: Any) -> list[nib.Nifti1Image]:
    if affine is None:
        raise InputError("A tensor has no voxel size or orientation. Pass its `affine` too.")
    matrix = _as_array(affine, torch.float64)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise InputError(f"`affine` must be an invertible 4 x 4 matrix, not {matrix.tolist()}.")
    if source.ndim != 3 and (source.ndim != 4 or not 0 < len(source) <= MOST_CHANNELS):
        raise InputError(
            f"Expected a tensor (C, X, Y, Z) or (X, Y, Z), not one of shape {tuple(source.shape)}."
        )
    voxels = _as_array(source, torch.float32)
    return [nib.Nifti1Image(each, matrix) for each in voxels.reshape(-1, *voxels.shape[-3:])]


def as_images(sources: Sequence[Any], affine: Any) -> list[Any]:
    """With an image for each channel of any tensor."""
    if affine is not None and not any(map(_is_bare, sources)):
        raise InputError("`affine` goes with a plain tensor, and this image has its own.")
    return [one for s in sources for one in (_channels(s, affine) if _is_bare(s) else [s])]


def as_mask(source: Any, affine: Any) -> Any:
    if not _is_bare(source):
        return source
    first, *others = _channels(source, affine)
    if others:
        raise InputError(f"A mask has one channel, and this tensor has {len(source)}.")
    return first
