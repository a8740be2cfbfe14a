"""Cortical thickness, from partial volume fractions.

From each point of the white surface, a ray along the normal adds up the tissue that it meets. Where
two banks of a sulcus touch, no CSF ends the ray. It then ends where the other bank's white matter
becomes the nearer, as in projection-based thickness (Dahnke 2013). The rays' ends are the outer
surface.
"""

from dataclasses import dataclass

import torch
from scipy.spatial import KDTree
from torch import Tensor

from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import blurred, world_gradient

STEP_MM, LONGEST_MM = 0.4, 6.4
THINNEST_MM = 0.7  # Less is the rim of another structure, and no cortex.
NORMAL_BLUR_MM = 1.0
# The ridge is where a ray is equally far from both banks of a sulcus. Interpolation blunts it, so
# we find the place half this far beyond it, and go back. With less, the slant of a ray through
# thick cortex passes for the ridge. But without a mesh nothing draws back a ray that overshoots.
PAST_THE_RIDGE_MM, PAST_THE_RIDGE_WITHOUT_MESH_MM = 3.0, 1.2


@dataclass(frozen=True)
class Sheet:
    """N points of the white surface.

    Attributes:
        thickness_mm: (N,).
        points_mm, normals: (3, N) in the world.
        nearest: (X, Y, Z) the number of the point nearest to each voxel in or by the sheet, or -1.
    """

    thickness_mm: Tensor
    points_mm: Tensor
    normals: Tensor
    nearest: Tensor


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


def search_tree(points: Tensor) -> KDTree:
    """Of points (D, N)."""
    values = points.detach().T.cpu().numpy()
    return KDTree(values, leafsize=24, balanced_tree=False, compact_nodes=False)


def nearest_points(points: Tensor, asked: Tensor, count: int = 1) -> Tensor:
    """The numbers (M,), or (M, count), of the points (3, N) nearest to those `asked` (3, M)."""
    values = asked.detach().T.cpu().numpy()
    found = search_tree(points).query(values, count, workers=torch.get_num_threads())[1]
    return torch.from_numpy(found).to(points.device)


def _distance_to(points: Tensor, grid: Volume, region: Tensor) -> tuple[Tensor, Tensor]:
    """Per voxel of a region, the distance to the nearest of the points, and its number."""
    asked = transform(grid.affine, region.nonzero().T.to(points))
    index = nearest_points(points, asked)
    distance = torch.full_like(grid.data[0], LONGEST_MM)
    nearest = torch.full_like(region, -1, dtype=torch.long)
    distance[region], nearest[region] = (asked - points[:, index]).norm(dim=0), index
    return distance, nearest


def _shortest(starts: Tensor, ends: Tensor, lengths: Tensor) -> Tensor:
    """The mean of each surface's least distance to the other (Fischl and Dale 2000).

    The rays' own lengths overestimate the thickness wherever one runs along an unseen blade of WM.
    """
    valid = (lengths > THINNEST_MM).nonzero()[:, 0]
    starts, ends = starts[:, valid], ends[:, valid]
    across = [
        (a - b[:, nearest_points(b, a)]).norm(dim=0) for a, b in ((starts, ends), (ends, starts))
    ]
    return lengths.index_copy(0, valid, (across[0] + across[1]) / 2) if len(valid) else lengths


def ribbon_maps(fractions: Volume, points: Tensor) -> tuple[Volume, Tensor]:
    """What the pial surface is found from, and `Sheet.nearest`.

    Args:
        fractions: (2, X, Y, Z) of the cortex and of the white matter.
        points: (3, N) on the white surface.

    Returns:
        Two maps: the fraction of either tissue, and the distance in mm to the white surface, which
        is negative inside it.
    """
    grey, white = fractions.data
    distance, nearest = _distance_to(points, fractions, dilate(grey > 0.1))
    distance = torch.where(white > 0.5, -distance.clamp_max(1), distance)
    return fractions.with_data(torch.stack([grey + white, distance])), nearest


def cast_rays(
    ribbon: Volume, points: Tensor, normals: Tensor, past_mm: float = PAST_THE_RIDGE_MM
) -> Tensor:
    """How many mm (N,) of tissue lie along the normal of each point (3, N), in `ribbon_maps`."""
    lengths = torch.arange(STEP_MM / 2, LONGEST_MM, STEP_MM).to(points)[:, None]
    tissue, to_white = ribbon.sample(points[:, None] + normals[:, None] * lengths)
    # Up to the ridge, the distance to WM equals the ray's length. Beyond it the distance falls
    # again, so their difference grows by 2 mm per mm.
    lag = (lengths - to_white).cummax(0).values
    before = ((past_mm - lag[:-1]) / lag.diff(dim=0).clamp_min(1e-3)).clamp(0, 1)
    ridge = STEP_MM * (before.sum(0) + 0.5) - past_mm / 2
    ridge = ridge.where(lag[-1] > past_mm, LONGEST_MM)
    counted = ((ridge - lengths) / STEP_MM + 0.5).clamp(0, 1)
    return STEP_MM * (tissue.cummin(0).values * counted).sum(0)


def measure_sheet(fractions: Volume) -> Sheet:
    """Without a mesh, from the same fractions as `ribbon_maps`."""
    inner = fractions.with_data(fractions.data[1:])
    points = surface_points(inner)
    slope = fractions.with_data(world_gradient(blurred(inner, NORMAL_BLUR_MM))[0]).sample(points)
    normals = -slope / slope.norm(dim=0).clamp_min(1e-6)
    ribbon, nearest = ribbon_maps(fractions, points)
    lengths = cast_rays(ribbon, points, normals, PAST_THE_RIDGE_WITHOUT_MESH_MM)
    return Sheet(_shortest(points, points + normals * lengths, lengths), points, normals, nearest)
