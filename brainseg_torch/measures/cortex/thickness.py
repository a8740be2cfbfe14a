"""The thickness of a folded sheet, from partial volumes.

From each point of the white surface, a ray along the normal adds up the tissue that it meets.
Where two banks of a sulcus touch, no fluid ends the ray. It then ends where the other bank's white
matter becomes the nearer, as in projection-based thickness (Dahnke 2013). The rays' ends are the
outer surface.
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
PAST_THE_RIDGE_MM = 1.2  # Interpolation rounds the ridge itself, so it is found from beyond.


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
        # A flat border fills voxels in order, so the two fractions add up to its offset.
        filled = (first + second - 0.5).clamp(0, 1)
        exact = torch.where(first > 0.5, filled, 1 - filled)
        along = torch.zeros_like(index, dtype=values.dtype)
        along[axis] = (exact + (first - 0.5) / (first - second)) / 2
        points.append(index + along)
    return transform(fraction.affine, torch.cat(points, 1))


def nearest_points(points: Tensor, asked: Tensor, count: int = 1) -> Tensor:
    """The numbers (M,), or (M, count), of the points (3, N) nearest to those `asked` (3, M)."""
    tree = KDTree(points.detach().T.cpu().numpy(), leafsize=24, balanced_tree=False)
    found = tree.query(asked.detach().T.cpu().numpy(), count, workers=torch.get_num_threads())[1]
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

    A ray that runs along a blade of white matter too thin to be seen is far longer than these.
    """
    valid = (lengths > THINNEST_MM).nonzero()[:, 0]
    starts, ends = starts[:, valid], ends[:, valid]
    across = [
        (a - b[:, nearest_points(b, a)]).norm(dim=0) for a, b in ((starts, ends), (ends, starts))
    ]
    return lengths.index_copy(0, valid, (across[0] + across[1]) / 2) if len(valid) else lengths


def cast_rays(fractions: Volume, points: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The length (N,) of the ray from each point (3, N), and `Sheet.nearest`.

    The fractions (2, X, Y, Z) are those of the sheet's grey matter and of what it wraps.
    """
    grey, white = fractions.data
    distance, nearest = _distance_to(points, fractions, dilate(grey > 0.1))
    distance = torch.where(white > 0.5, -distance.clamp_max(1), distance)
    field = fractions.with_data(torch.stack([grey + white, distance]))
    lengths = torch.arange(STEP_MM / 2, LONGEST_MM, STEP_MM).to(points)[:, None]
    tissue, to_white = field.sample(points[:, None] + normals[:, None] * lengths)
    # Past the ridge, the ray's length and the distance to white matter part at twice its pace.
    lag = (lengths - to_white).cummax(0).values
    before = ((PAST_THE_RIDGE_MM - lag[:-1]) / lag.diff(dim=0).clamp_min(1e-3)).clamp(0, 1)
    ridge = STEP_MM * (before.sum(0) + 0.5) - PAST_THE_RIDGE_MM / 2
    ridge = ridge.where(lag[-1] > PAST_THE_RIDGE_MM, LONGEST_MM)
    counted = ((ridge - lengths) / STEP_MM + 0.5).clamp(0, 1)
    return STEP_MM * (tissue.cummin(0).values * counted).sum(0), nearest


def measure_sheet(fractions: Volume) -> Sheet:
    """Without a mesh, from the same fractions as `cast_rays`."""
    inner = fractions.with_data(fractions.data[1:])
    points = surface_points(inner)
    slope = fractions.with_data(world_gradient(blurred(inner, NORMAL_BLUR_MM))[0]).sample(points)
    normals = -slope / slope.norm(dim=0).clamp_min(1e-6)
    lengths, nearest = cast_rays(fractions, points, normals)
    return Sheet(_shortest(points, points + normals * lengths, lengths), points, normals, nearest)
