"""Find the faces of a mesh that cross each other, and part them."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from brainseg_torch.core.filters import in_chunks
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError, dot

SIZE_CLASSES = (
    0.3,
    0.6,
    0.85,
    0.96,
    0.995,
)  # Quantiles. A few large faces must not widen every search.
ROUNDS, SMOOTHING_ROUNDS, RETREAT = 14, 3, 0.07
MOST_CROSSING = 0.0005


def _tree(points: np.ndarray) -> KDTree:
    return KDTree(points, leafsize=12, balanced_tree=False, compact_nodes=False)


def _close_pairs(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Pairs (2, M) among which are all the balls that overlap."""
    sizes = np.searchsorted(np.quantile(radii, SIZE_CLASSES), radii)
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    trees = [_tree(centres[group]) for group in groups]

    def between(classes: tuple[int, int]) -> np.ndarray:
        (ours, tree), (theirs, other) = ((groups[each], trees[each]) for each in classes)
        reach = radii[ours].max() + radii[theirs].max()
        if tree is other:
            return ours[tree.query_pairs(reach, output_type="ndarray").T]
        near = tree.sparse_distance_matrix(other, reach, output_type="ndarray")
        return np.stack([ours[near["i"]], theirs[near["j"]]])

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        found = pool.map(between, combinations_with_replacement(range(len(groups)), 2))
        return np.concatenate([*found], 1)


def _pierces(first: Tensor, second: Tensor) -> Tensor:
    """Whether an edge of each triangle (M, 3, 3) passes through its partner."""
    first, second = first - second[:, :1], second - second[:, :1]
    normal = torch.linalg.cross(second[:, 1], second[:, 2])
    height = (first * normal[:, None]).sum(2)
    following = height.roll(-1, 1)
    hits = first.lerp(first.roll(-1, 1), (height / (height - following))[..., None])
    inward = torch.linalg.cross(normal[:, None], second.roll(-1, 1) - second)
    is_inside = (hits @ inward.mT > (second * inward).sum(2)[:, None]).all(2)
    return (is_inside & (height * following < 0)).any(1)


def crossing_faces(faces: Tensor, positions: Tensor) -> Tensor:
    """(F,) true for each face that crosses one with which it shares no vertex."""
    device, faces = faces.device, faces.cpu()
    triangles = positions.detach().cpu()[faces]
    centres = triangles.mean(1)
    radii = (triangles - centres[:, None]).norm(dim=2).amax(1)
    low, high = triangles.amin(1), triangles.amax(1)
    columns = faces.T.int().contiguous()

    def crosses(pairs: Tensor) -> Tensor:
        a, b = pairs
        gap = low.index_select(0, a).maximum(low.index_select(0, b))
        gap -= high.index_select(0, a).minimum(high.index_select(0, b))
        is_suspect = dot(gap, gap > 0)[:, 0] == 0
        ours, theirs = ([c.index_select(0, each) for c in columns] for each in pairs)
        for vertex in ours:
            is_suspect &= (vertex != theirs[0]) & (vertex != theirs[1]) & (vertex != theirs[2])
        a, b = pairs.index_select(1, is_suspect.nonzero()[:, 0])
        one, other = triangles.index_select(0, a), triangles.index_select(0, b)
        return torch.stack([a, b])[:, _pierces(one, other) | _pierces(other, one)]

    pairs = torch.from_numpy(_close_pairs(centres.numpy(), radii.numpy()))
    crossing = torch.zeros(len(faces), dtype=torch.bool)
    return crossing.index_fill_(0, in_chunks(crosses, pairs).flatten(), True).to(device)


def _faces_near(mesh: Mesh, positions: Tensor, chosen: Tensor) -> Tensor:
    """The numbers of the faces within a millimetre or two of some vertices."""
    cells = (positions.detach() - positions.detach().amin(0)).div(0.8).long() + 1
    x, y, z = cells.T
    marked = torch.zeros(*(cells.amax(0) + 2).tolist(), dtype=torch.bool, device=cells.device)
    marked[x[chosen], y[chosen], z[chosen]] = True
    for axis in range(3):
        marked = marked | marked.roll(1, axis) | marked.roll(-1, axis)
    first, second, third = mesh.corners(marked[x, y, z])
    return (first | second | third).nonzero()[:, 0]


def untangled(mesh: Mesh, positions: Tensor, safe: Tensor) -> Tensor:
    """Smooth a surface where it crosses itself, and draw it back towards one that does not.

    Raises:
        SurfaceError: If too many faces still cross.
    """
    suspects = torch.arange(len(mesh.faces), device=positions.device)
    for number in range(ROUNDS + 1):
        faces = mesh.faces[suspects]
        crossing = faces[crossing_faces(faces, positions)]
        if not len(crossing) or number == ROUNDS:
            break
        chosen = torch.zeros_like(positions[:, :1]).index_fill_(0, crossing.flatten(), 1)
        weight = chosen.maximum(mesh.neighbour_mean(chosen))
        if number < SMOOTHING_ROUNDS:
            for _ in range(3):
                positions = positions.lerp(mesh.neighbour_mean(positions), weight)
        shift = positions - safe
        retreat = RETREAT * 1.5**number / shift.norm(dim=1, keepdim=True).clamp_min(1e-6)
        positions = positions - shift * weight * retreat.clamp_max(0.6)
        suspects = _faces_near(mesh, positions, weight[:, 0] > 0)
    if len(crossing) > MOST_CROSSING * len(mesh.faces):
        raise SurfaceError(f"{len(crossing)} faces cross each other")
    return positions
