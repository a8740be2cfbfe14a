"""The DKT regions of a scan that has no surfaces, from the atlas on the MNI template."""

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import pick
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.cortex.regions import DEPTH_MM, REGIONS
from brainseg_torch.measures.cortex.thickness import distance_to, nearest_points
from brainseg_torch.measures.cortex.tissues import near_1_mm
from brainseg_torch.preprocess.diffeomorphic import Warp
from brainseg_torch.preprocess.registration import blurred, world_gradient

NORMAL_BLUR_MM = 1.0
FEWEST_POINTS = 30
THINNING, NEIGHBOURS, VOTES = 2, 8, 25


def surface_points(fraction: Volume) -> Tensor:
    """World positions (3, N) where a fraction passes a half between two neighbouring voxels."""
    values, points = fraction.data[0], []
    for axis, size in enumerate(values.shape):
        here, there = values.narrow(axis, 0, size - 1), values.narrow(axis, 1, size - 1)
        index = ((here > 0.5) != (there > 0.5)).nonzero().T
        first, second = here[tuple(index)], there[tuple(index)]
        # For a flat border between the two voxels, the sum of their fractions gives its offset.
        filled = (first + second - 0.5).clamp(0, 1)
        exact = torch.where(first > 0.5, filled, 1 - filled)
        along = torch.zeros_like(index, dtype=values.dtype)
        along[axis] = (exact + (first - 0.5) / (first - second)) / 2
        points.append(index + along)
    return transform(fraction.affine, torch.cat(points, 1))


def _by_majority(regions: Tensor, points_mm: Tensor) -> Tensor:
    """Let each point's neighbours on the surface outvote it, which straightens the borders."""
    voters = points_mm[:, ::THINNING]
    neighbours = nearest_points(voters, voters, min(NEIGHBOURS, voters.shape[1]))
    votes = functional.one_hot(regions[::THINNING], max(REGIONS) + 1).to(points_mm)
    for _ in range(VOTES):
        votes = functional.embedding_bag(neighbours.view(len(votes), -1), votes)
    return votes.argmax(1)[nearest_points(voters, points_mm)]


@torch.no_grad()
def voxel_regions(fractions: Volume, warp: Warp, atlas: Volume) -> Tensor:
    """(X, Y, Z) the region of the white border nearest to each voxel by the cortex, and else 0.

    `fractions` (2, X, Y, Z) are those of the cortex and of the white matter.
    """
    fine = near_1_mm(fractions)
    white = fine.with_data(fine.data[1:])
    if (points := surface_points(white)).shape[1] < FEWEST_POINTS:
        raise InputError("has no white matter around which a cortex could be measured.")
    slope = fine.with_data(world_gradient(blurred(white, NORMAL_BLUR_MM))[0]).sample(points)
    places = warp.to_fixed(points + DEPTH_MM * slope / slope.norm(dim=0).clamp_min(1e-6))
    found = atlas.with_data(atlas.data.to(places)).sample(places, mode="nearest")[0].long()
    nearest = pick(distance_to(points, fine, dilate(fine.data[0] > 0.1))[1], fractions.shape)
    return _by_majority(found, points)[nearest] * (nearest >= 0)
