"""The prior network: from a head in any contrast to tissue fractions, structures and pathology."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.pathology import PATHOLOGIES
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.nn.context import ContextHead, coarse_features, doubled
from brainseg_torch.nn.layers import UNet, padded_to_multiple

SUBVOXELS = 8  # The network computes on cells of 2 x 2 x 2 voxels.
CLASSES = 1 + len(TISSUES)
# The rows of the input: two normalisations of each cell's intensity, its position, the scan's voxel
# size, and how each of its voxels differs from it.
POSITION, DETAIL = slice(2, 5), slice(8, 8 + SUBVOXELS)
# The rows of the output: structures, the side, each class's slope in the detail, and offsets.
OUTPUTS = LEFT, 1, CLASSES, CLASSES * SUBVOXELS


def to_cells(voxels: Tensor) -> Tensor:
    """(..., 8, X, Y, Z) from (..., 2 X, 2 Y, 2 Z)."""
    *rows, x, y, z = voxels.shape
    blocks = voxels.reshape(-1, x // 2, 2, y // 2, 2, z // 2, 2).permute(0, 2, 4, 6, 1, 3, 5)
    return blocks.reshape(*rows, SUBVOXELS, x // 2, y // 2, z // 2)


def to_voxels(cells: Tensor) -> Tensor:
    """Undo `to_cells`."""
    *rows, _, x, y, z = cells.shape
    blocks = cells.reshape(-1, 2, 2, 2, x, y, z).permute(0, 4, 1, 5, 2, 6, 3)
    return blocks.reshape(*rows, 2 * x, 2 * y, 2 * z)


class Logits(NamedTuple):
    """Of the structures (B, P, ...), the left side (B, ...) and the tissues (B, 4, 8, ...)."""

    structures: Tensor
    left: Tensor
    tissues: Tensor


def subvoxel_logits(slope: Tensor, offset: Tensor, inputs: Tensor) -> Tensor:
    """(B, K, 8, ...) from each class's slope (B, K, ...) and offsets (B, 8 K, ...)."""
    offset = offset.unflatten(1, (-1, SUBVOXELS))
    return torch.addcmul(offset, slope[:, :, None], inputs[:, None, DETAIL])


def as_logits(outputs: Tensor, inputs: Tensor) -> Logits:
    structures, left, slope, offset = outputs.split(OUTPUTS, 1)
    return Logits(structures, left[:, 0], subvoxel_logits(slope, offset, inputs))


class PriorNetwork(nn.Module):
    """A U-Net on cells of 2 mm that reads and predicts their eight voxels of 1 mm.

    A sulcus is thinner than a cell. So a tissue's logit in a voxel is an offset plus a slope times
    the voxel's intensity, and the U-Net predicts both. The slope's sign adapts to the contrast.
    Pathology is rare and large, so its logits come from the coarser levels, by `context`.

    A new one has random weights. The trained one is `load_model().prior_network`.

    Args:
        widths: The channels of each level of `unet`.
        pathology: Whether it has `context`, which needs four levels.
    """

    def __init__(
        self, *, widths: Sequence[PositiveInt] = (32, 32, 48, 80), pathology: bool = False
    ) -> None:
        super().__init__()
        self.unet = UNet(inputs=DETAIL.stop, widths=widths, classes=sum(OUTPUTS))
        self.context = ContextHead(widths=widths, classes=len(PATHOLOGIES)) if pathology else None

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        """Logits, from inputs (B, 16, X, Y, Z) such as `Tissues.network_inputs` gives.

        Returns:
            `tissues` (B, 4, 2 X, 2 Y, 2 Z), `structures` (B, 19, X, Y, Z), `left` (B, 1, X, Y, Z)
                and, if it has `context`, `pathology` (B, 5, X, Y, Z).
        """
        x, y, z = inputs.shape[2:]
        levels: list[Tensor] = []
        structures, left, tissues = as_logits(self.unet(inputs, levels=levels), inputs)
        logits = {"tissues": to_voxels(tissues), "structures": structures, "left": left[:, None]}
        if self.context is not None:
            features = coarse_features(levels, padded_to_multiple(inputs, self.unet.unit))
            logits["pathology"] = doubled(self.context(features))[..., :x, :y, :z]
        return logits
