"""Shells and folded sheets whose thickness is known exactly, at 1 mm."""

import torch

from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.cortex.placement import place_pial, place_white, thickness_between
from brainseg_torch.measures.cortex.thickness import cast_rays, ribbon_maps

SIDE, FINE = 44, 4


def _fractions(depth_mm, thickness_mm):
    """From each point's distance outside the white matter."""
    solid = torch.stack([(depth_mm > 0) & (depth_mm < thickness_mm), depth_mm <= 0]).float()
    return Volume(torch.nn.functional.avg_pool3d(solid, FINE), torch.eye(4, dtype=torch.float64))


def _points(turn):
    axis = (torch.arange(SIDE * FINE) + 0.5) / FINE - SIDE / 2
    points = torch.stack(torch.meshgrid(axis + 0.13, axis - 0.31, axis + 0.4, indexing="ij"))
    skew = torch.linalg.cross(torch.eye(3), turn * torch.tensor([[0.5, 0.3, 0.8]]))
    return torch.tensordot(torch.linalg.matrix_exp(skew), points, 1)


def shell(thickness_mm, radius_mm=12):
    return _fractions(_points(0).norm(dim=0) - radius_mm, thickness_mm)


def folds(thickness_mm, gap_mm=0.0, turn=0.7, blade_mm=3.0):
    """Blades of white matter with round crowns, over sulci with round floors."""
    x, _, z = _points(turn)
    reach = thickness_mm + gap_mm / 2
    period = blade_mm + 2 * reach
    from_sulcus = (x % period - period / 2).abs()
    from_blade = period / 2 - from_sulcus
    crowns = torch.hypot(from_blade, (z - 7).clamp_min(0)) - blade_mm / 2
    floors = reach - torch.hypot(from_sulcus, (z + 7).clamp_max(0))
    return _fractions(torch.where(z > 0, crowns, floors), thickness_mm)


def surfaces_of(fractions):
    white = place_white(fractions.with_data(fractions.data[1:]))
    ribbon, _ = ribbon_maps(fractions, white.positions.T)
    lengths = cast_rays(ribbon, white.positions.T, white.normals.T)
    pial = place_pial(white, white.mesh.smoothed(lengths[:, None], 2)[:, 0], ribbon)
    return white, pial, thickness_between(white.positions, pial)


def is_inner(positions):
    return ((positions - SIDE / 2).abs() < SIDE / 2 - 9).all(1)
