"""Unfold a surface: into the inflated shape, and onto the unit sphere (Fischl 1999)."""

from collections.abc import Sequence

import torch
from scipy import sparse
from torch import Tensor

from brainseg_torch.measures.cortex.mesh import Mesh, dot, unit

# With momentum, smoothing reaches as far in tens of steps as it otherwise would in hundreds.
MOMENTUM, STEPS_PER_ROUND = 0.9, 8
SPHERE_RADIUS = 100
INFLATING_ROUNDS, RELAXING_ROUNDS, UNFOLDING_ROUNDS = 8, 16, 12
# The solves per patch, and the gain of their weights. If a face stays flipped, the next is tried.
# A high gain opens a gyrus sooner, but may flatten it to a line, on which rounding flips faces.
ATTEMPTS = (8, 1 / 2), (20, 1 / 8), (20, 1 / 2), (40, 1 / 16), (8, 1 / 4)
STEEPEST = 3  # The log ratio of two neighbours' weights. Without a limit the system turns singular.


def inflate(mesh: Mesh, white: Tensor) -> tuple[Tensor, Tensor]:
    """The inflated positions, of the same area and centre, and the sulcal depth (N,) in mm.

    The depth is how far a vertex moves outwards, less the mean. So it is positive in a sulcus.
    """
    positions, velocity = white, torch.zeros_like(white)
    depth = torch.zeros_like(white[:, :1])
    for _ in range(INFLATING_ROUNDS):
        start = positions
        for _ in range(STEPS_PER_ROUND):
            velocity = MOMENTUM * velocity + mesh.neighbour_mean(positions) - positions
            positions = positions + velocity
        depth += dot(positions - start, mesh.normals((start + positions) / 2))
    scale = (mesh.areas(white).sum() / mesh.areas(positions).sum()).sqrt()
    depth = mesh.smoothed(depth - depth.mean(), 4)[:, 0]
    return (positions - positions.mean(0)) * scale + white.mean(0), depth


def flipped_faces(mesh: Mesh, sphere: Tensor, margin: float = 1e-4) -> Tensor:
    """(F,) true where a face on the unit sphere has no more than `margin` of the mean area.

    One that looks inwards has a negative area. One whose area is not a number counts too.
    """
    vectors = mesh.face_vectors(sphere)
    return ~(dot(vectors, mesh.corners(sphere)[0])[:, 0] > margin * 4 * torch.pi / len(vectors))


def count_flipped(mesh: Mesh, sphere: Tensor) -> int:
    """The number of flipped faces at the file's radius, since scaling can flip a tiny face."""
    return int(flipped_faces(mesh, SPHERE_RADIUS * sphere, margin=0).sum())


def _pulled(mesh: Mesh, sphere: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of each vertex's neighbours."""
    means = mesh.neighbour_mean(torch.cat([sphere * weights, weights], 1))
    return means[:, :3] / means[:, 3:]


def relaxed(mesh: Mesh, sphere: Tensor, areas: Tensor) -> Tensor:
    """Smooth rough positions on the unit sphere into a map that roughly keeps `areas` (N,).

    Each vertex moves to a weighted mean of its neighbours, which undoes folds (Tutte 1963). A
    vertex with more than its due area gets more weight, so its neighbours move in on it.
    """
    sphere, velocity = unit(mesh.smoothed(sphere, 12)), torch.zeros_like(sphere)
    log_weights = torch.zeros_like(sphere[:, :1])
    for number in range(RELAXING_ROUNDS):
        if number >= 3:
            room = mesh.smoothed(torch.stack([mesh.areas(sphere), areas], 1), 3)
            room = room / room.mean(0)
            log_weights = 0.85 * log_weights + 0.35 * (room[:, :1] / room[:, 1:] + 0.02).log()
        weights = log_weights.exp()
        for _ in range(STEPS_PER_ROUND):
            moved = unit(_pulled(mesh, sphere, weights) + MOMENTUM * velocity)
            sphere, velocity = moved, moved - sphere
    return sphere


def _evened(faces: Tensor, places: Tensor, is_free: Tensor, solves: int, gain: float) -> Tensor:
    """Solve for the free places of a patch, each a weighted mean of its neighbours.

    With equal weights, a gyrus with a narrow neck would shrink to a point. So after each solve the
    vertices of small faces lose weight, which lets them spread in the next (Yoshizawa 2004).
    """
    part, free = Mesh(faces), is_free.numpy()
    starts, ends = faces.flatten(), faces.roll(-1, 1).flatten()
    log_weights, edges = places.new_zeros(len(places)), (starts.numpy(), ends.numpy())
    for _ in range(solves):
        weights = (log_weights[ends] - log_weights[starts]).clamp(-STEEPEST, STEEPEST).exp()
        links = sparse.csr_array((weights.numpy(), edges), (len(places),) * 2)
        rows = sparse.csgraph.laplacian(links, use_out_degree=True).tocsr()[free]
        solved = sparse.linalg.spsolve(rows[:, free], -rows[:, ~free] @ places.numpy()[~free])
        places = unit(places.masked_scatter(is_free[:, None], torch.from_numpy(solved)))
        log_weights += gain * (part.areas(places) / part.degree[:, 0]).clamp_min(1e-25).log()
    return places


def unfolded(
    mesh: Mesh, sphere: Tensor, attempts: Sequence[tuple[int, float]] = ATTEMPTS
) -> Tensor:
    """Remove flipped faces, by laying out ever wider patches around them afresh. On the CPU.

    Faces that are merely tiny are repaired too, and a wider patch may flip one of those. So of all
    rounds, the one with the fewest flipped faces is returned.
    """
    tried = [sphere]
    none = torch.zeros_like(sphere[:, 0], dtype=torch.bool)
    for number in range(UNFOLDING_ROUNDS):
        flipped = mesh.faces[flipped_faces(mesh, sphere)]
        patch = mesh.grown(none.index_fill(0, flipped.flatten(), True), 2 + 2 * number)
        if not len(flipped) or patch.sum() > len(patch) // 4:
            break
        used, faces = mesh.faces[patch[mesh.faces].any(1)].unique(return_inverse=True)
        places = _evened(faces, sphere[used].double(), patch[used], *attempts[0])
        sphere = sphere.index_copy(0, used, places.to(sphere))
        tried.append(sphere)
    best = min(reversed(tried), key=lambda each: count_flipped(mesh, each))
    return (
        unfolded(mesh, best, attempts[1:]) if attempts[1:] and count_flipped(mesh, best) else best
    )
