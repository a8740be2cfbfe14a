"""Cortical thickness, from partial volume fractions.

From each point of the white surface, a ray along the normal adds up the tissue that it meets. Where
two banks of a sulcus touch, no CSF ends the ray. It then ends where the other bank's white matter
becomes the nearer, as in projection-based thickness (Dahnke 2013). The rays' ends are the outer
surface.
"""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume, transform

STEP_MM, LONGEST_MM = 0.4, 6.4
THINNEST_MM = 0.7  # Less is the rim of another structure, and no cortex.
# The ridge is where a ray is equally far from both banks of a sulcus. Interpolation blunts it, so
# we find the place half this far beyond it, and go back. With less, the slant of a ray through
# thick cortex passes for the ridge.
PAST_THE_RIDGE_MM = 3.0


def search_tree(points: Tensor) -> KDTree:
    """Of points (D, N)."""
    values = points.detach().T.cpu().numpy()
    return KDTree(values, leafsize=24, balanced_tree=False, compact_nodes=False)


def nearest_points(points: Tensor, asked: Tensor, count: int = 1) -> Tensor:
    """The numbers (M,), or (M, count), of the points (3, N) nearest to those `asked` (3, M)."""
    values = asked.detach().T.cpu().numpy()
    found = search_tree(points).query(values, count, workers=torch.get_num_threads())[1]
    return torch.from_numpy(found).to(points.device)


def distance_to(points: Tensor, grid: Volume, region: Tensor) -> tuple[Tensor, Tensor]:
    """Per voxel of a region, the distance to the nearest of the points, and its number."""
    asked = transform(grid.affine, region.nonzero().T.to(points))
    index = nearest_points(points, asked)
    distance = torch.full_like(grid.data[0], LONGEST_MM)
    nearest = torch.full_like(region, -1, dtype=torch.long)
    distance[region], nearest[region] = (asked - points[:, index]).norm(dim=0), index
    return distance, nearest


def ribbon_maps(fractions: Volume, points: Tensor) -> tuple[Volume, Tensor]:
    """What the pial surface is found from, and the number of the point nearest to each voxel.

    Args:
        fractions: (2, X, Y, Z) of the cortex and of the white matter.
        points: (3, N) on the white surface.

    Returns:
        Two maps: the fraction of either tissue, and the distance in mm to the white surface, which
        is negative inside it. Away from the cortex, the nearest point is -1.
    """
    grey, white = fractions.data
    distance, nearest = distance_to(points, fractions, dilate(grey > 0.1))
    distance = torch.where(white > 0.5, -distance.clamp_max(1), distance)
    return fractions.with_data(torch.stack([grey + white, distance])), nearest


def cast_rays(ribbon: Volume, points: Tensor, normals: Tensor) -> Tensor:
    """How many mm (N,) of tissue lie along the normal of each point (3, N), in `ribbon_maps`."""
    lengths = torch.arange(STEP_MM / 2, LONGEST_MM, STEP_MM).to(points)[:, None]
    tissue, to_white = ribbon.sample(points[:, None] + normals[:, None] * lengths)
    # Up to the ridge, the distance to WM equals the ray's length. Beyond it the distance falls
    # again, so their difference grows by 2 mm per mm.
    lag = (lengths - to_white).cummax(0).values
    before = ((PAST_THE_RIDGE_MM - lag[:-1]) / lag.diff(dim=0).clamp_min(1e-3)).clamp(0, 1)
    ridge = STEP_MM * (before.sum(0) + 0.5) - PAST_THE_RIDGE_MM / 2
    ridge = ridge.where(lag[-1] > PAST_THE_RIDGE_MM, LONGEST_MM)
    counted = ((ridge - lengths) / STEP_MM + 0.5).clamp(0, 1)
    return STEP_MM * (tissue.cummin(0).values * counted).sum(0)
