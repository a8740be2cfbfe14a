"""The grey matter in the regions of a user's atlas, which must lie on the template."""

import re
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.surround import near_brain
from brainseg_torch.core.tissues import GM
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.atlases.regions import Atlas, Weights, read_atlas
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Head, Row
from brainseg_torch.measures.mni.template import SPACE, Template, standard_grid
from brainseg_torch.preprocess.diffeomorphic import Warp

REFUSED_OVERLAP, FLAGGED_OVERLAP, FLAGGED_SHIFT_MM = 0.6, 0.97, 6
_SIDES = {
    -1: re.compile(r"(?<![a-z])(left|lh|l)(?![a-z])", re.I),
    1: re.compile(r"(?<![a-z])(right|rh|r)(?![a-z])", re.I),
}


def _on_grid(grid: Volume, points_mm: Tensor, values: Tensor) -> Tensor:
    """Values (N,) at points (3, N), summed in their nearest voxels. Flattened, and on the CPU."""
    x, y, z = index = transform(grid.affine.inverse(), points_mm).round().long()
    wide, long, high = grid.shape
    inside = (index >= 0).all(0) & (x < wide) & (y < long) & (z < high)
    voxels = ((x * long + y) * high + z) * inside
    return sums_by_label(voxels, values * inside, grid.shape.numel()).cpu()


def _places(atlas: Atlas) -> Tensor:
    """Where (3, N) its weights lie."""
    index = torch.stack(torch.unravel_index(atlas.weights.voxels, atlas.grid.shape))
    return transform(atlas.grid.affine, index.float())


def _overlap(atlas: Atlas, places: Tensor, brain: Volume) -> float:
    """The larger of two fractions: of the atlas near the template's brain, and of that covered."""
    fractions = atlas.weights.fractions
    grid = standard_grid(torch.empty(0, 1, 1, 1)).resampled(2)
    near = grid.with_data(near_brain(brain, grid)[None].float())
    inside = near.sample(places, mode="nearest", pad="zeros")[0] @ fractions / fractions.sum()
    filled = torch.zeros(atlas.grid.shape.numel()).index_add_(0, atlas.weights.voxels, fractions)
    covered = atlas.grid.with_data(filled.view(1, *atlas.grid.shape).clamp_max_(1)).sample(
        brain.points_mm()[:, brain.data[0]], mode="nearest", pad="zeros"
    )
    return max(float(inside), float(covered.mean()))


def _shift_mm(places: Tensor, brain: Volume) -> float:
    """How far a whole-brain atlas is shifted: beyond the brain at one end, short at the other.

    An atlas that does not reach across both hemispheres may lack any part, and is not judged.
    """
    ends = torch.tensor([0.001, 0.999])
    theirs, ours = (p.quantile(ends, 1) for p in (places, brain.points_mm()[:, brain.data[0]]))
    low, high = theirs - ours
    spans = theirs.diff(dim=0)[0] > 0.95 * ours.diff(dim=0)[0]
    return float((low.abs().minimum(high.abs()) * (low * high > 0) * spans * spans[0]).max())


def _is_mirrored(atlas: Atlas, places: Tensor) -> bool:
    """Whether most regions whose names give a side lie on the other."""
    _, regions, fractions = atlas.weights
    sides = sums_by_label(regions, places[0] * fractions, len(atlas.names)).sign().tolist()
    named = [sum(side for side, word in _SIDES.items() if word.search(n)) for n in atlas.names]
    return sum(side * said for side, said in zip(sides, named, strict=True)) < 0


def load_atlas(source: Any) -> Atlas:
    """Read an atlas, and refuse it or warn if it misses the template's brain."""
    atlas = read_atlas(source)
    step = -(-len(atlas.weights.voxels) // 4_000_000)
    sample = replace(atlas, weights=Weights(*(part[::step] for part in atlas.weights)))
    places, flags = _places(sample), list(atlas.warnings)
    brain = load_bundled(Template(), "template").brain()
    overlap, likely = _overlap(sample, places, brain), sample.weights.fractions >= 0.25
    off = f"{atlas.name} lies off the template, {SPACE}: {1 - overlap:.0%} of it misses the brain."
    if overlap < REFUSED_OVERLAP:
        raise InputError(f"{off} Its header may have lost its origin, or it is in another space.")
    if overlap < FLAGGED_OVERLAP:
        flags.append(f"{off} Check its origin and its space.")
    elif likely.any() and (shift := _shift_mm(places[:, likely], brain)) > FLAGGED_SHIFT_MM:
        flags.append(
            f"{atlas.name} lies {shift:.0f} mm off the template, {SPACE}. Check its origin."
        )
    if _is_mirrored(sample, places):
        flags.append(f"{atlas.name} is mirrored: regions named left lie on the right.")
    return replace(atlas, warnings=flags)


def regional_grey_ml(head: Head, warp: Warp, atlas: Atlas) -> Row:
    """The GM of each region, counted on the scan's own voxels."""
    grey = head.fractions[GM].detach()
    index = grey.nonzero().T
    points = warp.to_fixed(transform(head.corrected.affine, index.to(grey)))
    sums = atlas.sums(_on_grid(atlas.grid, points, grey[*index])) * head.voxel_ml
    return {name: round(ml, 4) for name, ml in zip(atlas.names, sums.tolist(), strict=True)}
