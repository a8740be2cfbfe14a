"""A head on a U-Net's coarse levels, for classes that only their surroundings can tell."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.nn.layers import Residual

VIEWS = 2  # The first rows of the U-Net's input, which it reads too.
FEATURE_UNIT, LOGIT_GAIN = 3, 4  # They bring its weights to the size of an optimiser's steps.


def _each_voxel(layer: nn.Module, maps: Tensor) -> Tensor:
    return layer(maps.movedim(1, 4)).movedim(4, 1)


def doubled(maps: Tensor) -> Tensor:
    """A batch, interpolated to voxels of half the size."""
    return functional.interpolate(maps, scale_factor=2, mode="trilinear")


def coarse_features(levels: Sequence[Tensor], inputs: Tensor) -> list[Tensor]:
    """What a `ContextHead` reads, from `UNet.features` and its input."""
    views = FEATURE_UNIT * functional.avg_pool3d(inputs[:, :VIEWS], 2)
    return [torch.cat([levels[1], views], 1), levels[2], levels[3]]


class ContextHead(nn.Module):
    """It convolves at the U-Net's third level, and sharpens the result at the second."""

    def __init__(self, *, widths: Sequence[int], classes: int, hidden: int = 32) -> None:
        super().__init__()
        sizes = widths[1] + VIEWS, widths[2], widths[3]
        self.read = nn.ModuleList(nn.Linear(size, hidden) for size in sizes)
        self.down, self.up, self.mix = (nn.Linear(hidden, hidden) for _ in range(3))
        self.around, self.logits = Residual(hidden), nn.Linear(hidden, classes)

    def forward(self, features: Sequence[Tensor]) -> Tensor:
        """Logits (B, K, ...) on the grid of the first of `coarse_features`."""
        near, far, farthest = (
            _each_voxel(layer, each / FEATURE_UNIT)
            for layer, each in zip(self.read, features, strict=True)
        )
        far = far + functional.interpolate(farthest, scale_factor=2)
        far = self.around(
            (far + functional.avg_pool3d(_each_voxel(self.down, near.relu()), 2)).relu()
        )
        near = functional.leaky_relu(near + doubled(_each_voxel(self.up, far)), 0.1)
        near = functional.leaky_relu(near + _each_voxel(self.mix, near), 0.1)
        return LOGIT_GAIN * _each_voxel(self.logits, near)
