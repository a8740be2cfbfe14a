"""A network that has learned a lab's own labelling protocol from its label maps."""

from collections.abc import Sequence
from itertools import product

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.nn.unet import ResidualUNet

ATLAS_SHAPE = (84, 102, 84)  # At 2 mm, over the template's brain.
CANDIDATES, EMBEDDING = 6, 12
CHUNK = 2048  # Voxels whose scores for all classes fit the cache.
# The rows of the inputs: the intensity, the mask, three tissues, and then the anatomy.
ANATOMY_ROWS = slice(5, 5 + LEFT)
SIDE_ROW = ANATOMY_ROWS.stop


class LabProtocol(nn.Module):
    """An atlas in MNI space proposes a few candidate labels per voxel, and a network chooses.

    The network's features are compared with an embedding of each candidate, so its size does not
    grow with the number of classes. A left and a right class share theirs. Class 0 is unlabelled.

    Attributes:
        classes, chances: (CANDIDATES, ...) the atlas: each voxel's candidates and their
            probabilities.
        twin: (1 + K,) the lower number of each class and its counterpart in the other hemisphere.
        side: (1 + K,) 1 for a class on the left, -1 on the right, and else 0.
    """

    classes: Tensor
    chances: Tensor
    twin: Tensor
    side: Tensor

    def __init__(
        self,
        *,
        numbers: Sequence[PositiveInt],
        names: Sequence[str],
        widths: Sequence[PositiveInt] = (16, 24, 40),
    ) -> None:
        super().__init__()
        self.numbers, self.names, count = list(numbers), list(names), 1 + len(numbers)
        self.register_buffer("classes", torch.zeros(CANDIDATES, *ATLAS_SHAPE, dtype=torch.uint8))
        self.register_buffer("chances", torch.zeros(CANDIDATES, *ATLAS_SHAPE, dtype=torch.uint8))
        self.register_buffer("twin", torch.arange(count))
        self.register_buffer("side", torch.zeros(count))
        self.offered = nn.Parameter(torch.randn(count, 7))
        self.wanted = nn.Parameter(0.1 * torch.randn(count, EMBEDDING))
        self.anatomy = nn.Parameter(torch.randn(4, LEFT))
        self.network = ResidualUNet(inputs=16, widths=widths, classes=EMBEDDING)

    def forward(self, inputs: Tensor, classes: Tensor, chances: Tensor) -> Tensor:
        """Logits (B, CANDIDATES, X, Y, Z) of `classes`, whose atlas probabilities are `chances`."""
        classes = classes.movedim(1, 4).contiguous().long()
        twins = self.twin[classes].view(-1, CANDIDATES).split(CHUNK)
        weights = chances.movedim(1, 4).reshape(-1, CANDIDATES).split(CHUNK)
        # Dense products over all classes have a far quicker gradient than look-ups have.
        offered = torch.cat(
            [
                weight.new_zeros(len(twin), len(self.twin)).scatter_add_(1, twin, weight)
                @ self.offered
                for twin, weight in zip(twins, weights, strict=True)
            ]
        ).view(*classes.shape[:4], -1)
        anatomy = self.anatomy.expand(len(inputs), -1, -1).bmm(inputs[:, ANATOMY_ROWS].flatten(2))
        views = inputs[:, : ANATOMY_ROWS.start], anatomy.unflatten(2, inputs.shape[2:])
        features = self.network(torch.cat([*views, offered.movedim(4, 1)], 1))
        features = features.movedim(1, 4).reshape(-1, EMBEDDING)
        liking = torch.cat(
            [
                (some @ self.wanted.T).gather(1, twin)
                for some, twin in zip(features.split(CHUNK), twins, strict=True)
            ]
        ).view(classes.shape)
        side, left = self.side[classes].movedim(4, 1), inputs[:, SIDE_ROW, None]
        sidedness = side * (4 * left - 2) - 2 * side.abs()  # 0 on its own side.
        return 0.5 * (chances + 1e-3).log() + sidedness + liking.movedim(4, 1)


def read_candidates(classes: Tensor, chances: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """An atlas's candidates (CANDIDATES, N) and their chances, at fractional voxels (3, N).

    The candidates are those of the nearest voxel, and their probabilities are interpolated.
    """
    last = torch.tensor(classes.shape[1:], device=index.device)[:, None] - 1
    strides = torch.tensor(classes[0].stride(), device=index.device)[:, None]
    index = index.clamp_min(0).minimum(last - 1e-3)
    low, classes, chances = index.long(), classes.flatten(1), chances.flatten(1)
    named = classes[:, (index.round().long() * strides).sum(0)]
    total = index.new_zeros(named.shape)
    for corner in product((0, 1), repeat=3):
        voxel = low + torch.tensor(corner, device=index.device)[:, None]
        flat, weight = (voxel * strides).sum(0), (1 - (index - voxel).abs()).prod(0)
        matches = (named[:, None] == classes[:, flat]) * chances[:, flat]
        total += matches.amax(1) * weight
    return named, total / 255
