"""A residual U-Net of standard layers. `inferers.py` runs it quickly on a CPU."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

LEAK = 0.1


def padded_to_multiple(data: Tensor, unit: int, fill: float = 0) -> Tensor:
    """Lengthen the last three axes at their ends, so that `unit` divides each."""
    x, y, z = (-size % unit for size in data.shape[-3:])
    return functional.pad(data, (0, z, 0, y, 0, x), value=fill) if x or y or z else data


class Residual(nn.Module):
    """Two convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv3d(width, width, 3, padding=1)
        self.second = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.second(self.first(x).relu()) + x).relu_()


class UNet(nn.Module):
    """It has no normalisation layers, so that patches and whole heads agree.

    An input whose sides are no multiples of `unit` is padded with `fill`.
    """

    def __init__(
        self, *, inputs: int, widths: Sequence[int], classes: int, fill: float = 0
    ) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.fill, self.unit = fill, 2 ** len(pairs)
        self.stem = nn.Conv3d(inputs, widths[0], 3, padding=1)
        self.down = nn.ModuleList(nn.Conv3d(a, b, 2, stride=2) for a, b in pairs)
        self.encode = nn.ModuleList(Residual(width) for width in widths[1:])
        self.up = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, stride=2) for a, b in pairs)
        self.decode = nn.ModuleList(
            [nn.Sequential(nn.Conv3d(widths[0], widths[0], 3, padding=1), nn.LeakyReLU(LEAK))]
            + [Residual(width) for width in widths[1:-1]]
        )
        self.head = nn.Conv3d(widths[0], classes, 1)

    def forward(self, inputs: Tensor, *, levels: list[Tensor] | None = None) -> Tensor:
        """Logits (B, K, X, Y, Z) from a batch of any size. `levels` receives the `features`."""
        x, y, z = inputs.shape[-3:]
        features = self.features(inputs)
        if levels is not None:
            levels.extend(features)
        return self.head(features[0])[..., :x, :y, :z]

    def features(self, inputs: Tensor) -> list[Tensor]:
        """The decoder's features (B, width, ...) at each level, from the finest, with padding."""
        stem = self.stem(padded_to_multiple(inputs, self.unit, self.fill))
        skip = functional.leaky_relu(stem, LEAK)
        coarser = self.coarser_features(skip)
        return [self.decode[0](skip + self.up[0](coarser[0])), *coarser]

    def coarser_features(self, skip: Tensor) -> list[Tensor]:
        """All the `features` but the finest, from the encoder's first level."""
        levels = [skip]
        for down, encode in zip(self.down, self.encode, strict=True):
            levels.append(encode(down(levels[-1])))
        for level in range(len(self.up) - 1, 0, -1):
            levels[level] = self.decode[level](levels[level] + self.up[level](levels[level + 1]))
        return levels[1:]
