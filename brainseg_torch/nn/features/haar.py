"""Haar-like features of every voxel, by convolution (Wels 2011, section 2.4.2)."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.precision import full_precision
from brainseg_torch.nn.batches import ISOTROPIC, checked_batch, checked_spacing
from brainseg_torch.nn.features.bank import haar_features
from brainseg_torch.nn.features.boxes import BoxMean, Millimetres


def _box_mean(volumes: Tensor, size_mm: Millimetres, spacing_mm: Spacing) -> Tensor:
    """The mean (N, 1, X, Y, Z) over the part of a centred box that lies in the grid."""
    sums = torch.cat([volumes, torch.ones_like(volumes[:1])])
    for axis, (size, mm) in enumerate(zip(size_mm, spacing_mm, strict=True)):
        half = (max(size / mm, 1) + 1) / 2
        reach = math.ceil(half) - 1
        steps = torch.arange(-reach, reach + 1, dtype=sums.dtype, device=sums.device)
        kernel = (half - steps.abs()).clamp(0, 1).view(1, 1, 1, 1, -1).movedim(4, 2 + axis)
        sums = functional.conv3d(sums, kernel, padding="same")
    return sums[:-1] / sums[-1:]


class HaarFeatures(nn.Module):
    """Differences of box means: per size, 13 edges, 3 lines and a centre against its surround.

    A model's trees read the same features only at the voxels and nodes that ask for them.

    Args:
        sizes_mm: The sides of the boxes.
    """

    def __init__(self, *, sizes_mm: Sequence[float] = (4, 14)) -> None:
        super().__init__()
        if not sizes_mm or not all(0 < size < math.inf for size in sizes_mm):
            raise SettingsError(f"`sizes_mm` must be positive numbers, and is {sizes_mm!r}.")
        self.features = [feature for size in sizes_mm for feature in haar_features(0, size)]

    def forward(self, image: Tensor, spacing_mm: Spacing = ISOTROPIC) -> Tensor:
        """Features (B, C * sizes * 17, X, Y, Z) of an image (B, C, X, Y, Z)."""
        image, spacing = checked_batch("image", image), checked_spacing(spacing_mm)
        volumes = image.flatten(0, 1)[:, None]
        filtered = cache(lambda size_mm: _box_mean(volumes, size_mm, spacing))

        def read(box: BoxMean | None) -> Tensor:
            assert box is not None
            steps = [round(o / mm) for o, mm in zip(box.offset_mm, spacing, strict=True)]
            values = filtered(box.size_mm)
            for axis, step in enumerate(steps, 2):
                size = values.shape[axis]
                index = torch.arange(step, size + step, device=values.device).clamp(0, size - 1)
                values = values.index_select(axis, index) if step else values
            return values

        with full_precision():
            features = torch.cat([read(plus) - read(minus) for plus, minus in self.features], 1)
        return features.reshape(len(image), -1, *image.shape[2:])
