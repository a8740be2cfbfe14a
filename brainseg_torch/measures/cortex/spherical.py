"""Register a hemisphere to fsaverage's sphere by its folds.

The warp to MNI space gives each vertex a rough place on the sphere. These places are smoothed
until hardly a face is flipped, and spherical demons (Yeo 2010) then match sulcal depth and
curvature. For speed the demons deform fsaverage5's coarse mesh, and the subject's vertices follow
it by interpolation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from brainseg_torch.measures.cortex.fsaverage import Fsaverage
from brainseg_torch.measures.cortex.inflation import count_flipped, relaxed, unfolded
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError, dot, unit
from brainseg_torch.measures.cortex.thickness import nearest_points

# Vertices are matched by position and by normal, scaled to this length. By position alone, one
# could match the opposite bank of its sulcus.
NORMAL_MM = 6.0
LONGEST_STEP = 0.02  # In radians.


class Level(NamedTuple):
    """One level of the demons, from coarse to fine.

    Attributes:
        iterations: The number of updates.
        maps, update, warp: Steps of smoothing for the matched maps, each update and the whole warp.
        depth, curvature, wall, place: The weights of sulcal depth, curvature, the medial wall and
            the rough place on the sphere.
    """

    iterations: int
    maps: int
    update: int
    warp: int
    depth: float
    curvature: float
    wall: float
    place: float


LEVELS = (
    Level(6, 10, 40, 30, depth=0.5, curvature=0, wall=4, place=12),
    Level(20, 2, 8, 30, depth=1, curvature=0.8, wall=4, place=2.5),
)


def _rough_places(mesh: Mesh, in_mni: Tensor, template: Fsaverage) -> Tensor:
    """(N, 3) each vertex takes the place on the sphere of the nearest vertex of fsaverage."""

    def posed(mesh: Mesh, positions: Tensor) -> Tensor:
        return torch.cat([positions, NORMAL_MM * mesh.normals(positions)], 1).T

    ours = posed(mesh, mesh.smoothed(in_mni, 10))
    return template.sphere[nearest_points(posed(template.mesh, template.white), ours)]


def _gradients(mesh: Mesh, sphere: Tensor, values: Tensor) -> Tensor:
    """The gradients (N, C, 3) of values (N, C), tangent to the sphere."""
    corners, vectors = mesh.corners(sphere), mesh.face_vectors(sphere)
    opposite = torch.stack([corners[i - 1] - corners[i - 2] for i in range(3)], 1)
    slopes = torch.linalg.cross(unit(vectors)[:, None], opposite) / 6
    sums = mesh.sum_of_faces((torch.stack(mesh.corners(values), 2) @ slopes).flatten(1))
    return (sums / mesh.areas(sphere)[:, None]).unflatten(1, (-1, 3))


def _demons(template: Fsaverage, fixed: Tensor, moving: Tensor) -> Tensor:
    """Where (N, 3) each vertex must go for its `moving` maps to match the `fixed` ones."""
    mesh, sphere = template.mesh, unit(template.sphere)
    places = sphere
    for level in LEVELS:
        weights = fixed.new_tensor([level.depth, level.curvature, level.wall, *[level.place] * 3])
        target, carried = (mesh.smoothed(maps * weights, level.maps) for maps in (fixed, moving))
        slopes = _gradients(mesh, sphere, target)
        for _ in range(level.iterations):
            near = nearest_points(sphere.T, places.T)
            slope = slopes[near]
            error = carried - target[near] - (slope * (places - sphere[near])[:, None]).sum(2)
            stiffness = slope.square().sum((1, 2)) + error.square().sum(1) / (4 * LONGEST_STEP) ** 2
            terms = torch.cat([(error[..., None] * slope).sum(1), stiffness[:, None]], 1)
            pull = mesh.smoothed(terms, level.update)
            shift = places + 3 * pull[:, :3] / (pull[:, 3:] + 1e-6) - sphere
            places = unit(sphere + mesh.smoothed(shift, level.warp))
    return unfolded(mesh, places)


def _standardised(maps: Tensor, is_wall: Tensor) -> Tensor:
    """Folding maps (N, C) with a mean of 0 and a deviation of 1 in the cortex, and 0 elsewhere."""
    weight = 1 - is_wall
    centred = maps - (maps * weight).sum(0) / weight.sum()
    return weight * centred / ((centred.square() * weight).sum(0) / weight.sum()).sqrt()


def register_sphere(
    mesh: Mesh, white: Tensor, in_mni: Tensor, depth: Tensor, is_wall: Tensor, template: Fsaverage
) -> tuple[Tensor, float]:
    """Each vertex's place (N, 3) on the unit sphere, and how the sulcal depths then correlate.

    Args:
        mesh, white: The white surface.
        in_mni: Its positions in the standard space.
        depth: (N,) its sulcal depth.
        is_wall: (N,) true where no cortex lies on it.
        template: The same hemisphere of fsaverage5.
    """
    areas, rough = mesh.areas(white), _rough_places(mesh, in_mni, template)
    sphere = relaxed(mesh, rough, areas).cpu()
    curvature = dot(mesh.neighbour_mean(white) - white, mesh.normals(white))
    maps = [depth[:, None], mesh.smoothed(curvature, 12), is_wall[:, None].to(white), rough]
    # The rest works on a small mesh or searches for nearest points, so it suits the CPU.
    mesh, template = mesh.on_cpu, template.on_cpu()
    ours = template.pooled(torch.cat(maps, 1).cpu(), areas.cpu(), sphere)
    wall = (template.regions == 0)[:, None].to(sphere)
    theirs = torch.cat([template.folding, wall, template.sphere], 1)
    fixed, moving = (
        torch.cat([_standardised(each[:, :2], each[:, 2:3]), each[:, 2:]], 1)
        for each in (theirs, ours)
    )
    places = _demons(template, fixed, moving)
    sphere = unfolded(mesh, unit(template.interpolated(places, sphere)))
    if flipped := count_flipped(mesh, sphere):
        raise SurfaceError(f"{flipped} faces are flipped on the sphere")
    met = template.interpolated(fixed, places)
    return sphere.to(white.device), float(torch.cosine_similarity(met[:, 0], moving[:, 0], 0))
