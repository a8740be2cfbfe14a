"""The structures' fractions on a scan's own voxels, for `Tissues`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from brainseg_torch.core.filters import along_axes, interpolation_matrix
from brainseg_torch.core.precision import recomputed
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import (
    ALL_PARTS,
    MEMBERS,
    StructureFractions,
    coarse_fractions,
    sided_names,
)
from brainseg_torch.measures.structures.measure import REPORTED, structure_fractions

NAMES = tuple(name for part in REPORTED for name in sided_names(part))


def _spread(coarse: int, fine: int) -> Tensor:
    """The adjoint of the measure's resampling, so that sums over either grid are the same."""
    step = fine / coarse
    matrix = interpolation_matrix(fine, coarse, step, (step - 1) / 2).T + 1e-9
    return matrix / matrix.sum(1, keepdim=True)


def _on_voxels(tissues: Tensor, left: Tensor, *by_tissue: Tensor) -> Tensor:
    matrices = [_spread(*sizes) for sizes in zip(left.shape, tissues.shape[1:], strict=True)]
    sides, maps = torch.stack([left, 1 - left]), []
    for keys, proportions, tissue in zip(MEMBERS, by_tissue, tissues, strict=True):
        for key, proportion in zip(keys, proportions.split(1), strict=True):
            if (part := ALL_PARTS[key]) in REPORTED:
                sided = proportion * sides if len(part.numbers) == 2 else proportion
                maps.append(along_axes(sided, matrices) * tissue)
    return torch.cat(maps)


def _divisions(heads: Sequence[Head]) -> list[StructureFractions]:
    """`structure_fractions` of each head, with one pass of the network for all."""
    model = heads[0].model
    if not model.takes_batches:
        return [structure_fractions(head) for head in heads]
    deep = [model.deep_brain(head.segmentation.prepared, head.corrected) for head in heads]
    found = model.infer([view for each in deep for view in each.views()])
    pairs = zip(found[::2], found[1::2], strict=True)
    return [coarse_fractions(h, d.refined(p)) for h, d, p in zip(heads, deep, pairs, strict=True)]


def structure_maps(heads: Sequence[Head]) -> list[Tensor]:
    """Per head, the fractions (S, X, Y, Z) of `NAMES` in the brain's box."""
    heads = [head.reference for head in heads]
    return [
        recomputed(_on_voxels)(head.fractions, division.left, *division.by_tissue)
        for head, division in zip(heads, _divisions(heads), strict=True)
    ]
