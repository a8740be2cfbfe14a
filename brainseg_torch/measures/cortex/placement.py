"""Place the white and the pial surface. Positions pass gradients to the fractions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.rounding import to_steps
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.gifti import POSITION_STEPS
from brainseg_torch.measures.cortex.crossings import Interior, untangled
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError, dot, unit
from brainseg_torch.measures.cortex.thickness import nearest_points, search_tree
from brainseg_torch.measures.cortex.topology import as_ball, boundary

WHITE_STEPS, RISING_STEPS, SETTLING_STEPS, FITTING_STEPS = 10, 12, 6, 10
NORMAL_STEPS = 18  # Of smoothing, to about 2 mm. A ray that runs askew ends early.
REPAIRED = 0.15  # A voxel that the topology correction changed is put this far from a half.
# A pial vertex faces open CSF if the distance to WM grows by this much over so many mm ahead.
OPEN_GAIN_MM, AHEAD_MM = 0.4, 1.4
FARTHEST_MM = 5.5  # From the white surface.
CLEARANCE_MM = 0.02  # Between a repaired pial vertex and the white surface.


@dataclass(frozen=True)
class WhiteSurface:
    """A mesh, its positions and smoothed normals (N, 3), and the number of repaired defects."""

    mesh: Mesh
    positions: Tensor
    normals: Tensor
    defects: int


def place_white(filled: Volume) -> WhiteSurface:
    """A surface with a sphere's topology, where a fraction (1, X, Y, Z) passes a half."""
    on_cpu = filled.with_data(filled.data.detach().cpu())
    if not (on_cpu.data > 0.5).any():
        raise SurfaceError("a hemisphere has no white matter")
    box = bounding_box(on_cpu.data[0] > 0.5, (2, 2, 2))
    ball, defects = as_ball(on_cpu.crop(box).data[0])
    mesh, voxels = boundary(ball)
    if not mesh.is_sphere():
        raise SurfaceError("the white matter's holes could not be closed")
    filled = filled.crop(box)
    fraction = filled.data[0]
    mesh = Mesh(mesh.faces if filled.affine.det() > 0 else mesh.faces.flip(1)).to(fraction.device)
    ball = ball.to(fraction.device)
    repaired = 0.5 + REPAIRED * (2 * ball.to(fraction) - 1)
    level = filled.with_data(fraction.where(ball == (fraction > 0.5), repaired)[None] - 0.5)
    start = transform(filled.affine, voxels.T.to(fraction.dtype)).T.contiguous()
    positions = start.to(fraction.device)
    for step in range(WHITE_STEPS):
        positions = mesh.smoothed(positions, 1)
        if step % 3 == 0:
            normals = mesh.normals(positions)
        positions = positions + normals * level.sample(positions.T).T * min(filled.spacing_mm)
    positions = untangled(mesh.on_cpu, positions.cpu(), start).to(fraction.device)
    normals = unit(mesh.smoothed(mesh.normals(positions), NORMAL_STEPS))
    return WhiteSurface(mesh, positions, normals, defects)


def _raised(white: WhiteSurface, lengths_mm: Tensor, freedom: Tensor) -> Tensor:
    """Raise each vertex by its length (N, 1) along its normal.

    The normals converge in the floor of a sulcus, and the vertices would collide. So the surface
    rises in small steps, and smoothing lets them slide sideways in between.
    """
    mesh, normals, positions = white.mesh, white.normals, white.positions
    for step in range(1, RISING_STEPS + SETTLING_STEPS + 1):
        positions = positions.lerp(mesh.neighbour_mean(positions), freedom)
        height = dot(positions - white.positions, normals)
        positions = positions + normals * (lengths_mm * min(step / RISING_STEPS, 1) - height)
    for weight in (0.5, -0.53) * 2:  # Smoothing that does not shrink the crowns (Taubin 1995).
        positions = positions.lerp(mesh.neighbour_mean(positions), weight * freedom)
    return positions


def _fitted(mesh: Mesh, positions: Tensor, ribbon: Volume, freedom: Tensor) -> Tensor:
    """Move the vertices that face open CSF to where the tissue's fraction passes a half.

    The rays fan out over the crown of a gyrus, and the surface between their ends cuts its corners.
    In a narrow sulcus the fraction never falls to a half, so there the rays' ends are kept.
    """
    for step in range(FITTING_STEPS):
        if step % 3 == 0:
            normals = unit(mesh.smoothed(mesh.normals(positions), 1))
        probes = torch.stack([positions.T, (positions + AHEAD_MM * normals).T], 1)
        (tissue, _), (here_mm, ahead_mm) = ribbon.sample(probes)
        is_open = (2 * (ahead_mm - here_mm - OPEN_GAIN_MM)).clamp(0, 1)
        push = (tissue - 0.5) * is_open * (FARTHEST_MM - here_mm).clamp(0, 1)
        slide = mesh.neighbour_mean(positions) - positions
        slide = slide - normals * dot(slide, normals)  # Along the surface, to keep the faces even.
        positions = positions + freedom * (normals * mesh.smoothed(push[:, None], 1) + slide / 2)
    return positions


def _inside_test(mesh: Mesh, white: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """A test of pial vertices, for `untangled`: do they lie inside this white surface?

    A vertex also fails if it is behind the tangent plane of its own or of the nearest white vertex.
    One that has not left its own white vertex passes. The files round both surfaces, which could
    move a vertex inside, so the rounded ones are tested too.
    """
    normals, tree = mesh.normals(white), search_tree(white.T)
    exact, as_written = (Interior(mesh.faces, w) for w in (white, to_steps(white, POSITION_STEPS)))
    face_mm = 1.5 * mesh.areas(white).mean().sqrt()

    def is_inside(numbers: Tensor, points: Tensor) -> Tensor:
        points = points.detach()
        nearest = torch.from_numpy(tree.query(points.numpy(), workers=torch.get_num_threads())[1])
        own, offset = points - white[numbers], points - white[nearest]
        height = dot(offset, normals[nearest])[:, 0]
        has_left = (own != 0).any(1)
        is_behind = height.minimum(dot(own, normals[numbers])[:, 0]) < CLEARANCE_MM / 2
        # A point that is high above its nearest vertex is outside, and needs no exact test.
        is_unsure = has_left & ~is_behind & (height < face_mm.maximum(offset.norm(dim=1) / 2))
        unsure = points[is_unsure]
        rounded = to_steps(unsure, POSITION_STEPS)
        is_behind[is_unsure] = exact.contains(unsure) | as_written.contains(rounded)
        return has_left & is_behind

    return is_inside


def place_pial(white: WhiteSurface, lengths_mm: Tensor, ribbon: Volume) -> Tensor:
    """The pial positions (N, 3). None lies inside the white surface.

    Args:
        white: The surface to start from.
        lengths_mm: (N,) from `cast_rays`. Where it is 0, the two surfaces coincide.
        ribbon: From `ribbon_maps`.
    """
    freedom = lengths_mm[:, None].clamp(0, 1)
    pial = _fitted(white.mesh, _raised(white, lengths_mm[:, None], freedom), ribbon, freedom).cpu()
    mesh, inner = white.mesh.on_cpu, white.positions.cpu()
    is_inside = _inside_test(mesh, inner.detach())
    safe = inner + CLEARANCE_MM * (freedom.cpu() > 0) * mesh.normals(inner)
    pial = untangled(mesh, pial, safe, is_inside)
    # Where two banks of the white surface touch, there is no room even for the clearance.
    parted = (pial == safe).all(1).nonzero()[:, 0]
    stuck = parted[is_inside(parted, pial[parted])]
    return pial.index_copy(0, stuck, inner[stuck]).to(lengths_mm.device)


def thickness_between(white: Tensor, pial: Tensor) -> Tensor:
    """(N,) the mean of each surface's least distance to the other (Fischl and Dale 2000)."""
    across = [a - b[nearest_points(b.T, a.T)] for a, b in ((white, pial), (pial, white))]
    return (across[0].norm(dim=1) + across[1].norm(dim=1)) / 2
