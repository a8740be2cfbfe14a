"""Place the white and the pial surface. Positions pass gradients to the fractions."""

from dataclasses import dataclass

from torch import Tensor

from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.cortex.crossings import untangled
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError, dot, unit
from brainseg_torch.measures.cortex.thickness import nearest_points
from brainseg_torch.measures.cortex.topology import as_ball, boundary

WHITE_STEPS, PIAL_STEPS, SETTLING_STEPS = 10, 12, 6
REPAIRED = 0.15  # A voxel whose side the repair changed is put this far beyond the half level.


@dataclass(frozen=True)
class WhiteSurface:
    """A mesh, its positions and smooth normals (N, 3), and the defects that were repaired."""

    mesh: Mesh
    positions: Tensor
    normals: Tensor
    defects: int


def place_white(solid: Volume) -> WhiteSurface:
    """A surface of a sphere's topology, on the half level of a fraction (1, X, Y, Z)."""
    if not (solid.data > 0.5).any():
        raise SurfaceError("a hemisphere has no white matter")
    solid = solid.crop(bounding_box(solid.data[0] > 0.5, (2, 2, 2)))
    fraction = solid.data[0]
    ball, defects = as_ball(fraction)
    mesh, voxels = boundary(ball)
    if not mesh.is_sphere():
        raise SurfaceError("the white matter's holes could not be closed")
    faces = mesh.faces if solid.affine.det() > 0 else mesh.faces.flip(1)
    mesh, ball = Mesh(faces.to(fraction.device)), ball.to(fraction.device)
    repaired = 0.5 + REPAIRED * (2 * ball.to(fraction) - 1)
    level = solid.with_data(fraction.where(ball == (fraction > 0.5), repaired)[None] - 0.5)
    positions = start = transform(solid.affine, voxels.T.to(fraction)).T.contiguous()
    for step in range(WHITE_STEPS):
        positions = mesh.smoothed(positions, 1)
        if step % 3 == 0:
            normals = mesh.normals(positions)
        positions = positions + normals * level.sample(positions.T).T * min(solid.spacing_mm)
    positions = untangled(mesh, positions, start)
    return WhiteSurface(mesh, positions, unit(mesh.smoothed(mesh.normals(positions), 2)), defects)


def place_pial(white: WhiteSurface, lengths_mm: Tensor) -> Tensor:
    """Raise each vertex by its length (N,) along its normal.

    Normals meet in the floor of a sulcus. So the surface rises in steps, between which the
    vertices slide apart.
    """
    mesh, normals, positions = white.mesh, white.normals, white.positions
    lengths_mm = lengths_mm[:, None]
    freedom = lengths_mm.clamp(0, 1)  # Where there is no cortex, the two surfaces are one.
    for step in range(1, PIAL_STEPS + SETTLING_STEPS + 1):
        positions = positions.lerp(mesh.neighbour_mean(positions), freedom)
        height = dot(positions - white.positions, normals)
        positions = positions + normals * (lengths_mm * min(step / PIAL_STEPS, 1) - height)
    for weight in (0.5, -0.53) * 2:  # Smoothing that does not shrink the crowns (Taubin 1995).
        positions = positions.lerp(mesh.neighbour_mean(positions), weight * freedom)
    return untangled(mesh, positions, white.positions)


def thickness_between(white: Tensor, pial: Tensor) -> Tensor:
    """(N,) the mean of each surface's least distance to the other (Fischl and Dale 2000)."""
    across = [a - b[nearest_points(b.T, a.T)] for a, b in ((white, pial), (pial, white))]
    return (across[0].norm(dim=1) + across[1].norm(dim=1)) / 2
