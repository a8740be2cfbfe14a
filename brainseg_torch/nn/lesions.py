"""A detector of white-matter lesions. It reads slices, so their thickness matters little."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.threads import in_threads

# The detector's input channels ("evidence"). An image's channels are 0 in normal white matter, and
# wherever that image is absent.
FLAIR_RATIO, FLAIR_SPREADS, T1, HAS_FLAIR, HAS_T1, WHITE, VENTRICLES, CORTEX, NUCLEI, LOWER = range(
    10
)
ROWS = LOWER + 1
SLICES_AT_ONCE = 8


def _block(inputs: int, width: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, width, 3, stride, 1),
        nn.ReLU(True),
        nn.Conv2d(width, width, 3, padding=1),
        nn.ReLU(True),
    )


class LesionDetector(nn.Module):
    """A small 2D U-Net on the evidence of `measures.lesions`, in pixels of 1 mm."""

    def __init__(self, *, widths: Sequence[PositiveInt] = (16, 24, 40)) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.stem = nn.Sequential(nn.Conv2d(ROWS, widths[0], 3, padding=1), nn.ReLU(True))
        self.down = nn.ModuleList(_block(a, b, 2) for a, b in pairs)
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        self.decode = nn.ModuleList(nn.Conv2d(a, a, 3, padding=1) for a, _ in pairs)
        self.head = nn.Conv2d(widths[0], 1, 1)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                nn.init.kaiming_normal_(layer.weight, a=0.5)
                nn.init.constant_(layer.bias, -4 if layer is self.head else 0)

    def logits(self, slices: Tensor) -> Tensor:
        """Log odds (B, H, W) from slices of evidence (B, ROWS, H, W)."""
        levels = [self.stem(slices.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        for up, decode in reversed(list(zip(self.up, self.decode, strict=True))):
            skip = levels.pop()
            features = decode(skip + functional.interpolate(up(features), skip.shape[2:])).relu_()
        return self.head(features)[:, 0]

    def forward(self, evidence: Tensor, axes: Sequence[int] = (0, 1, 2)) -> Tensor:
        """Probabilities (B, X, Y, Z) from (B, ROWS, X, Y, Z), as the mean over slicing `axes`."""
        total = torch.zeros_like(evidence[:, 0])
        for axis in axes:
            slices = evidence.movedim(2 + axis, 1)
            found = [
                torch.cat([*in_threads(self.logits, item.split(SLICES_AT_ONCE), item)])
                for item in slices
            ]
            total = total + torch.stack(found).sigmoid().movedim(1, 1 + axis)
        return total / len(axes)
