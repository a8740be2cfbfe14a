"""The small U-Net that finds the brain and sketches its tissues in any contrast."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


def network_input(image: Tensor, region: Tensor) -> Tensor:
    """Two views (2, X, Y, Z) of an image, scaled by its mean and spread in a region.

    The first keeps ratios of intensity. The second stretches the contrast, which PD scans need.
    """
    weight = region.to(image.dtype) + 1e-6
    weight = weight / weight.sum()
    centred = image / (image * weight).sum().clamp_min(1e-12) - 1
    spread = (centred.abs() * weight).sum() + 0.01
    return torch.stack([1.5 * centred.clamp(-1, 2), 1.5 * torch.tanh(centred / (2.5 * spread))])


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv3d(width, width, 3, padding=1)
        self.second = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.second(self.first(x).relu_()) + x).relu_()


class SketchNet(nn.Module):
    """A residual U-Net without normalisation layers, so patches and whole heads agree."""

    def __init__(self, *, widths: Sequence[int], classes: int) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.stem = nn.Conv3d(2, widths[0], 3, padding=1)
        self.down = nn.ModuleList(nn.Conv3d(a, b, 2, stride=2) for a, b in pairs)
        self.encode = nn.ModuleList(_Residual(width) for width in widths[1:])
        self.up = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, stride=2) for a, b in pairs)
        self.decode = nn.ModuleList(
            [nn.Sequential(nn.Conv3d(widths[0], widths[0], 3, padding=1), nn.LeakyReLU(0.1, True))]
            + [_Residual(width) for width in widths[1:-1]]
        )
        self.head = nn.Conv3d(widths[0], classes, 1)

    def forward(self, views: Tensor) -> Tensor:
        """Logits (B, K, X, Y, Z) from a batch of `network_input`s of any size."""
        x, y, z = views.shape[-3:]
        unit = 2 ** len(self.down)
        if x % unit or y % unit or z % unit:
            views = functional.pad(views, (0, -z % unit, 0, -y % unit, 0, -x % unit), value=-1.5)
        views = views.contiguous(memory_format=torch.channels_last_3d)
        levels = [functional.leaky_relu_(self.stem(views), 0.1)]
        for down, encode in zip(self.down, self.encode, strict=True):
            levels.append(encode(down(levels[-1])))
        features = levels.pop()
        for up, decode in zip(reversed(self.up), reversed(self.decode), strict=True):
            features = decode(up(features) + levels.pop())
        return self.head(features)[..., :x, :y, :z]
