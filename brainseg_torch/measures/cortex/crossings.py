"""Find where a surface intersects itself or enters another one, and repair those places.

The searches give lists of unknown length, so they run on the CPU.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.filters import in_chunks
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError

ROUNDS, SMOOTHING_ROUNDS = 14, 3
FIRST_RETREAT_MM = 0.07  # Each later round retreats half as far again.
SNAP_MM = 0.15  # A faulty vertex this near its safe position goes there at once.
MOST_CROSSING = 0.0005  # Of the faces. It leaves room for the rounding in the files.


def _cell_entries(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the cells of a unit grid that boxes touch, from their corners (D, N), none negative.

    Returns:
        For each pair of a box and a cell, sorted by cell: the cell's number, the box's number, and
        a bit for each axis along which this is the box's first cell.
    """
    low = low.astype(np.int32)
    spans = high.astype(np.int32) - low + 1
    counts = spans.prod(0)
    boxes = np.arange(len(counts)).repeat(counts)
    rest = (np.arange(len(boxes)) - (counts.cumsum() - counts).take(boxes)).astype(np.int32)
    cells, firsts = np.zeros(len(boxes), np.int64), np.zeros(len(boxes), np.uint8)
    for start, span in zip(low, spans, strict=True):
        rest, step = np.divmod(rest, span.take(boxes))
        cells, firsts = cells << 20 | start.take(boxes) + step, firsts << 1 | (step == 0)
    order = cells.argsort()
    return cells.take(order), boxes.take(order), firsts.take(order)


def _kept(a: np.ndarray, b: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several times quicker than indexing each with a boolean array that is true at random."""
    places = np.flatnonzero(chosen)
    return a.take(places), b.take(places)


def _close_pairs(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The pairs (2, M) of boxes that share a cell of a grid, from their corners (3, N)."""
    origin, cell_mm = low.min(1, keepdims=True), 1.5 * (high - low).mean() + 1e-6
    cells, boxes, firsts = _cell_entries((low - origin) / cell_mm, (high - origin) / cell_mm)
    has_next = np.append(cells[1:] == cells[:-1], False)
    ours = theirs = np.arange(len(cells))
    pairs = []
    while len(ours):  # Pair each entry with the next one in its cell, then the next but one...
        ours, theirs = _kept(ours, theirs + 1, has_next.take(theirs))
        # Only in the first cell that they share.
        new = _kept(ours, theirs, (firsts.take(ours) | firsts.take(theirs)) == 0b111)
        pairs.append(boxes.take(new))
    return np.concatenate(pairs, 1)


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


def _corners(faces: Tensor, positions: Tensor) -> np.ndarray:
    """(D, 3, F)."""
    return positions.T.contiguous().numpy().take(faces.T.numpy(), 1)


def crossing_faces(faces: Tensor, positions: Tensor) -> Tensor:
    """(F,) true for each face that crosses one with which it shares no vertex."""
    device, faces, positions = faces.device, faces.cpu(), positions.detach().cpu()
    corners, columns = _corners(faces, positions), faces.T.int().contiguous().numpy()
    low, high = corners.min(1), corners.max(1)
    firsts = corners[:, :1].copy()
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0], axis=0).copy()

    def crosses(pairs: Tensor) -> Tensor:
        a, b = pairs.numpy()
        for lower, upper in zip(low, high, strict=True):
            overlap = (lower.take(a) <= upper.take(b)) & (lower.take(b) <= upper.take(a))
            a, b = _kept(a, b, overlap)
        a, b = _kept(a, b, (columns.take(a, 1)[:, None] != columns.take(b, 1)).all((0, 1)))
        for _ in range(2):  # Each must have corners on both sides of the other's plane.
            offsets = corners.take(a, 2) - firsts.take(b, 2)
            heights = (offsets * normals.take(b, 1)[:, None]).sum(0)
            b, a = _kept(a, b, (heights.min(0) <= 0) & (heights.max(0) >= 0))
        pairs = torch.from_numpy(np.stack([a, b])).long()
        one, other = positions[faces[pairs]]
        return pairs[:, _pierces(one, other) | _pierces(other, one)]

    found = in_chunks(crosses, torch.from_numpy(_close_pairs(low, high)))
    return (
        torch.zeros(len(faces), dtype=torch.bool).index_fill_(0, found.flatten(), True).to(device)
    )


class Interior:
    """The inside of a closed surface, on the CPU.

    A point is inside if a ray from it along the first axis passes through an odd number of faces.
    The faces are sorted into columns of 1 mm along that axis, so a ray is tested against few.
    """

    def __init__(self, faces: Tensor, positions: Tensor) -> None:
        self.faces, self.origin = faces, positions.detach().amin(0).double()
        self.positions = positions.detach() - self.origin
        corners = _corners(faces, self.positions[:, 1:])
        self.columns, self.members, _ = _cell_entries(corners.min(1), corners.max(1))

    def contains(self, points: Tensor) -> Tensor:
        """(M,) for points (M, 3). One on the surface itself may count as either."""
        # The tiny shift keeps a ray off the edges of a mesh that lies on the same grid as it does.
        points = points.detach() - self.origin + self.origin.new_tensor([0, 1e-7, torch.pi * 1e-7])
        _, y, z = points.clamp_min(0).long().T.numpy()
        starts, ends = (self.columns.searchsorted(y << 20 | z, side) for side in ("left", "right"))
        rays = np.arange(len(points)).repeat(ends - starts)
        faces = self.members[np.arange(len(rays)) + (ends - (ends - starts).cumsum())[rays]]

        def hits(pairs: Tensor) -> Tensor:
            x, y, z = (self.positions[self.faces[pairs[1]]] - points[pairs[0], None]).unbind(2)
            # The ray's barycentric coordinates in the face, up to a common factor.
            weights = (y * z.roll(-1, 1) - z * y.roll(-1, 1)).roll(-1, 1)
            weights = weights * weights.sum(1, keepdim=True).sign()
            return pairs[0, (weights > 0).all(1) & ((weights * x).sum(1) > 0)]

        crossed = in_chunks(hits, torch.from_numpy(np.stack([rays, faces])))
        return crossed.bincount(minlength=len(points)) % 2 == 1


def _faces_near(mesh: Mesh, positions: Tensor, chosen: Tensor) -> Tensor:
    """The faces (F, 3) within a millimetre or two of a boolean (N,) choice of vertices."""
    cells = (positions.detach() - positions.detach().amin(0)).div(0.8).long() + 1
    x, y, z = cells.T
    marked = torch.zeros(*(cells.amax(0) + 2).tolist(), dtype=torch.bool)
    marked[x[chosen], y[chosen], z[chosen]] = True
    for axis in range(3):
        marked = marked | marked.roll(1, axis) | marked.roll(-1, axis)
    first, second, third = mesh.corners(marked[x, y, z])
    return mesh.faces[first | second | third]


def untangled(
    mesh: Mesh,
    positions: Tensor,
    safe: Tensor,
    is_misplaced: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """Repair a surface where it intersects itself: smooth it, and draw it back towards `safe`.

    Args:
        mesh, positions: The surface, on the CPU.
        safe: (N, 3) positions of the same mesh that have no fault.
        is_misplaced: A further test, from some vertices' numbers (M,) and positions (M, 3) to a
            boolean (M,). A vertex that still fails it in the end is put at its safe position.

    Raises:
        SurfaceError: If too many faces still cross.
    """
    suspects, has_moved = mesh.faces, torch.ones(len(positions), dtype=torch.bool)
    for number in range(ROUNDS + 1):
        is_faulty = torch.zeros_like(has_moved)
        if is_misplaced is not None:
            is_faulty[has_moved] = is_misplaced(has_moved.nonzero()[:, 0], positions[has_moved])
        if number == ROUNDS:
            positions = safe.where(is_faulty[:, None], positions)
            suspects = _faces_near(mesh, positions, has_moved)
        crossing = suspects[crossing_faces(suspects, positions)]
        is_faulty = is_faulty.index_fill(0, crossing.flatten(), True)
        if not is_faulty.any() or number == ROUNDS:
            break
        chosen = is_faulty[:, None].to(positions)
        weight = chosen.maximum(mesh.neighbour_mean(chosen)) * (positions != safe).any(1, True)
        if number < SMOOTHING_ROUNDS:
            for _ in range(3):
                positions = positions.lerp(mesh.neighbour_mean(positions), weight)
        shift = positions - safe
        distance = shift.norm(dim=1, keepdim=True).clamp_min(1e-6)
        retreat = weight * (FIRST_RETREAT_MM * 1.5**number / distance).clamp_max(0.6)
        positions = safe.where(
            is_faulty[:, None] & (distance < SNAP_MM), positions - shift * retreat
        )
        has_moved = is_faulty | (weight[:, 0] > 0)
        suspects = _faces_near(mesh, positions, has_moved)
    if len(crossing) > MOST_CROSSING * len(mesh.faces):
        raise SurfaceError(f"{len(crossing)} faces cross each other")
    return positions
