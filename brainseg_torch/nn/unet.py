"""A small U-Net that is quick on a CPU, for brain extraction and the learned priors."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.backends import mkldnn
from torch.nn import functional

from brainseg_torch.core.morphology import Box
from brainseg_torch.core.threads import in_threads

SLAB_PLANES = 4  # So many planes of the last layer fit the CPU's cache.
FEWEST_SLABBED_VOXELS = 1 << 21


def slabs_of(shape: Sequence[int]) -> list[Box]:
    """The boxes in which to compute the last layer, so that it is never held whole."""
    x, y, z = shape
    starts = range(0, x, SLAB_PLANES)
    return [(slice(at, min(at + SLAB_PLANES, x)), slice(0, y), slice(0, z)) for at in starts]


def padded_to_multiple(data: Tensor, unit: int, fill: float = 0) -> Tensor:
    """Lengthen the last three axes at their ends, so that `unit` divides each."""
    x, y, z = (-size % unit for size in data.shape[-3:])
    return functional.pad(data, (0, z, 0, y, 0, x), value=fill) if x or y or z else data


class QuickConv(nn.Conv3d):
    """For a batch of one with few channels or slices, torch picks a slow kernel on the CPU."""

    def forward(self, input: Tensor, padding: int | None = None) -> Tensor:
        sides: Any = self.padding if padding is None else (padding,) * 3
        if not input.is_cpu or input.dtype == torch.float64 or not mkldnn.is_available():
            return functional.conv3d(input, self.weight, self.bias, self.stride, sides)
        dtype = torch.bfloat16 if torch.is_autocast_enabled("cpu") else input.dtype
        bias = None if self.bias is None else self.bias.to(dtype)
        geometry: Any = sides, self.stride, self.dilation, self.groups
        return torch.mkldnn_convolution(input.to(dtype), self.weight.to(dtype), bias, *geometry)


class Residual(nn.Module):
    """Two convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = QuickConv(width, width, 3, padding=1)
        self.second = QuickConv(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


def _enlarged_onto(skip: Tensor, coarse: Tensor, up: nn.ConvTranspose3d) -> Tensor:
    """`skip + up(coarse)`. With its kernel as wide as its stride, `up` is one matrix product."""
    batch, _, x, y, z = coarse.shape
    kernel = up.weight.permute(2, 3, 4, 1, 0).flatten(0, 3)
    bias = None if up.bias is None else up.bias.repeat(8)
    cells = skip.movedim(1, 4).reshape(batch, x, 2, y, 2, z, -1)
    cells = cells.clone() if torch.is_grad_enabled() else cells
    # A plane at a time stays in a CPU's cache.
    planes = 1 if coarse.is_cpu and not torch.is_grad_enabled() else x
    for start in range(0, x, planes):
        some = slice(start, start + planes)
        blocks = functional.linear(coarse.movedim(1, 4)[:, some], kernel, bias)
        cells[:, some].add_(blocks.unflatten(4, (2, 2, -1)).permute(0, 1, 4, 2, 5, 3, 6))
    return cells.view(batch, 2 * x, 2 * y, 2 * z, -1).movedim(4, 1)


class ResidualUNet(nn.Module):
    """A residual U-Net without normalisation layers, so that patches and whole heads agree.

    An input whose size does not halve evenly is padded with `fill`.
    """

    def __init__(
        self, *, inputs: int, widths: Sequence[int], classes: int, fill: float = 0
    ) -> None:
        super().__init__()
        self.fill = fill
        pairs = list(pairwise(widths))
        self.stem = QuickConv(inputs, widths[0], 3, padding=1)
        self.down = nn.ModuleList(QuickConv(a, b, 2, stride=2) for a, b in pairs)
        self.encode = nn.ModuleList(Residual(width) for width in widths[1:])
        self.up = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, stride=2) for a, b in pairs)
        self.decode = nn.ModuleList(
            [nn.Sequential(QuickConv(widths[0], widths[0], 3, padding=1), nn.LeakyReLU(0.1, True))]
            + [Residual(width) for width in widths[1:-1]]
        )
        self.head = QuickConv(widths[0], classes, 1)

    def forward(self, views: Tensor) -> Tensor:
        """Logits (B, K, X, Y, Z) from a batch of any size."""
        x, y, z = views.shape[-3:]
        merged = self.decoded(padded_to_multiple(views, 2 ** len(self.down), self.fill))[0]
        if not views.is_cpu or torch.is_grad_enabled() or x * y * z < FEWEST_SLABBED_VOXELS:
            return self.read_out(self.decode[0](merged))[..., :x, :y, :z]
        slabs = slabs_of((x, y, z))
        logits = in_threads(lambda box: self.read_out(self.features_in(merged, box)), slabs, views)
        return torch.cat([*logits], 2)

    def read_out(self, features: Tensor) -> Tensor:
        """The logits of the last layer's features, or of any part of their voxels."""
        logits = torch.baddbmm(
            self.head.bias[:, None],  # type: ignore[index]
            self.head.weight.flatten(1).expand(len(features), -1, -1),
            features.flatten(2),
        )
        return logits.unflatten(2, features.shape[2:])

    def decoded(self, views: Tensor) -> list[Tensor]:
        """What the last layer reads, and then the features of each coarser level on the way up.

        The batch's sides must halve evenly at every level.
        """
        views = views.contiguous(memory_format=torch.channels_last_3d)
        levels = [functional.leaky_relu_(self.stem(views), 0.1)]
        for down, encode in zip(self.down, self.encode, strict=True):
            levels.append(encode(down(levels[-1])))
        for level, up in reversed(list(enumerate(self.up))):
            merged = _enlarged_onto(levels[level], levels[level + 1], cast(nn.ConvTranspose3d, up))
            levels[level] = self.decode[level](merged) if level else merged
        return levels

    def features_in(self, merged: Tensor, box: Box) -> Tensor:
        """The last layer's features in a box, computed from no more of `merged` than they need."""
        x, y, z = (slice(max(part.start - 1, 0), part.stop + 1) for part in box)
        sizes = zip(reversed(box), reversed(merged.shape[2:]), strict=True)
        ends = [
            int(at_edge) for part, size in sizes for at_edge in (not part.start, part.stop == size)
        ]
        read = functional.pad(merged[..., x, y, z], ends) if any(ends) else merged[..., x, y, z]
        convolution, activation = cast(nn.Sequential, self.decode[0])
        return activation(convolution(read.contiguous(memory_format=torch.channels_last_3d), 0))
