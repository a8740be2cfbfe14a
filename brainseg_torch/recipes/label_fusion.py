"""Multi-atlas label fusion, for the borders of the deep nuclei that a T1 does not show.

The side of the thalamus, the pallidum and the front of the amygdala have next to no contrast, so a
network draws them where its few labelled scans had them. Here every label map in FreeSurfer's
protocol is registered to a model-labelled head by the borders that do show, and they vote on the
rest (Heckemann 2006).
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS, ROW
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import Box, bounding_box, dilate
from brainseg_torch.core.scan import one_hot
from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.diffeomorphic import Level, register_diffeomorphic
from brainseg_torch.preprocess.registration import register_linear
from brainseg_torch.simulation.brains import SIDES
from brainseg_torch.simulation.labelled_heads import (
    DEPTHS,
    LabelledHead,
    kind_of,
    structure_of_kinds,
    tissue_of_structures,
)

HIDDEN = "thalamus", "pallidum", "amygdala"
VISIBLE = (
    ("background", "outer_csf"),
    ("lateral_ventricle", "inferior_ventricle"),
    ("third_ventricle",),
    ("cortex", "hippocampus", "amygdala"),
    ("hippocampus",),
    ("cerebellum", "cerebellar_wm"),
    ("caudate", "accumbens"),
    ("putamen",),
)
LEVELS = Level(4, 12, 6, 2), Level(2, 10, 3.5, 1.5)
MARGIN = 14, 14, 14  # Voxels around the nuclei that are registered too.


def _rows(head: LabelledHead) -> Tensor:
    return structure_of_kinds().byte()[head.codes.int() // (DEPTHS * SIDES)]


def _among(rows: Tensor, keys: Sequence[str]) -> Tensor:
    return torch.isin(rows, torch.tensor([ROW[key] for key in keys], dtype=rows.dtype))


def _volume(data: Tensor) -> Volume:
    return Volume(data.float(), torch.eye(4, dtype=torch.float64))


def _visible(rows: Tensor) -> Volume:
    return _volume(torch.stack([_among(rows, keys) for keys in VISIBLE])).resampled(2)


def _deep_box(rows: Tensor) -> Box:
    return bounding_box(_among(rows, HIDDEN), MARGIN)


class LabelFusion:
    """Label maps and their mirror images, ready to be registered to any head."""

    def __init__(self, atlases: Sequence[LabelledHead]) -> None:
        maps = [rows for atlas in atlases for rows in (_rows(atlas), _rows(atlas).flip(0))]
        self.atlases = [
            (_visible(rows), _volume(rows[None]).crop(_deep_box(rows))) for rows in maps
        ]

    def votes(self, rows: Tensor, box: Box) -> Tensor:
        """(P, ...) how many atlases give each voxel in a box of a head's `rows` to each part."""
        whole, grid = _visible(rows), _volume(rows[None]).crop(box)
        deep, votes = whole.onto(grid.resampled(2)), torch.zeros(len(PARTS), *grid.shape)
        for visible, labels in self.atlases:
            matrix, everywhere = register_linear(whole, visible), torch.ones(visible.shape)
            warp = register_diffeomorphic(deep, visible, matrix, everywhere, LEVELS)
            voted = labels.sample(warp.to_moving(grid), mode="nearest")
            votes.scatter_add_(0, voted.long(), torch.ones_like(voted))
        return votes

    def __call__(self, head: LabelledHead) -> LabelledHead:
        """The head with the atlases' thalamus, pallidum and amygdala. Its CSF stays as it is."""
        assert head.fractions is not None
        rows, is_solid = _rows(head), tissue_of_structures() > 1
        box = _deep_box(rows)
        votes = gaussian_blur(self.votes(rows, box), (0.6,) * 3) * is_solid[:, None, None, None]
        rows, voted = rows[box], votes.argmax(0)
        is_hidden = _among(rows, HIDDEN) | _among(voted, HIDDEN)
        changed = is_hidden & is_solid[rows.int()] & is_solid[voted] & (voted != rows)
        codes, fractions = head.codes.clone(), head.fractions.clone()
        kinds = torch.tensor([kind_of(key) for key in PARTS])[voted]
        codes[box][changed] = (kinds * DEPTHS * SIDES + codes[box] % SIDES)[changed].short()
        tissues = one_hot(tissue_of_structures()[voted.where(changed, rows)], 4)[2:].float()
        grey, white = gaussian_blur(tissues, (0.5,) * 3)
        solid = fractions[box][..., 2:].sum(3)
        split = (solid * grey / (grey + white + 1e-6)).round().long()
        near = dilate(changed) & is_solid[rows.int()]
        fractions[box][..., 2:][near] = torch.stack([split, solid - split], 3)[near].byte()
        return replace(head, codes=codes, fractions=fractions)
