"""Topology correction: give a binary mask the topology of a ball, and mesh it.

A voxel is simple if adding or removing it leaves the topology as it is (Bertrand 1994). A ball that
grows from inside the solid through simple voxels alone, deepest first, cuts every handle. One that
shrinks onto the solid from outside fills every handle's hole (Bazin and Pham 2007). We do both, and
keep the smaller repair of each defect. Solid voxels are connected by faces and edges, and the
others by faces alone, as in the classic table of marching cubes.

The search is serial and passes no gradient, so it runs in NumPy.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import components, largest_component
from brainseg_torch.measures.cortex.mesh import Mesh

LEVELS = (0.9, 0.75, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.0)
MARGIN = 2
SORTED_RUN = 1024

# A voxel's neighbourhood is 27 bits of an integer.
_OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def _bits(chosen: np.ndarray) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_FACES, _EDGES, _CORNERS = (_bits(abs(_OFFSETS).sum(1) == steps) for steps in (1, 2, 3))
_AROUND = _FACES | _EDGES | _CORNERS
_SHIFTS = [
    (stride, _bits(_OFFSETS[:, axis] < 1), _bits(_OFFSETS[:, axis] > -1))
    for axis, stride in enumerate((9, 3, 1))
]
Spread = Callable[[np.ndarray], np.ndarray]


def _along(bits: np.ndarray, axis: int) -> np.ndarray:
    stride, may_rise, may_fall = _SHIFTS[axis]
    return bits | (bits & may_rise) << stride | (bits & may_fall) >> stride


def _tabulated(spread: Spread) -> Spread:
    """Each bit spreads by itself, so two small tables hold every answer."""
    numbers = np.arange(1 << 14, dtype=np.int32)
    low, high = spread(numbers), spread(numbers[: 1 << 13] << 14)
    return lambda bits: low.take(bits & (len(low) - 1)) | high.take(bits >> 14)


@_tabulated
def _by_faces(bits: np.ndarray) -> np.ndarray:
    return _along(bits, 0) | _along(bits, 1) | _along(bits, 2)


@_tabulated
def _by_edges(bits: np.ndarray) -> np.ndarray:
    first = _along(bits, 0)
    return _along(first, 1) | _along(first | _along(bits, 1), 2)


def _is_one_piece(bits: np.ndarray, spread: Spread) -> np.ndarray:
    piece = bits & -bits
    while not np.array_equal(grown := spread(piece) & bits, piece):
        piece = grown
    return (piece == bits) & (bits != 0)


def is_simple(solid: np.ndarray) -> np.ndarray:
    """For neighbourhoods as bits, whether the middle voxel can change and keep the topology."""
    solid, empty = solid & _AROUND, ~solid & _AROUND
    near_solid = _by_edges(solid & (_FACES | _EDGES)) & solid
    near_empty = _by_faces(_by_faces(empty & _FACES) & empty) & empty
    return _is_one_piece(near_solid, _by_edges) & _is_one_piece(near_empty, _by_faces)


def _advance(solid: np.ndarray, priority: np.ndarray, *, to: bool) -> np.ndarray:
    """Set the voxels of positive priority `to` a value, highest first, while they are simple."""
    shape, solid, priority = solid.shape, solid.flatten(), priority.ravel()
    steps = _OFFSETS @ (shape[1] * shape[2], shape[2], 1)
    x, y, z = ((np.arange(size) % 2).astype(np.uint8) for size in shape)
    parity = np.add.outer(np.add.outer(4 * x, 2 * y), z).ravel()
    # Each voxel's bits are kept up to date, and it is looked at again only once they change.
    bits = np.zeros(len(solid), np.int32)
    for bit, step in enumerate(steps):
        bits |= np.roll(solid, -step).astype(np.int32) << bit
    seen = np.full_like(bits, 0 if to else (1 << 27) - 1)
    changes = (1 if to else -1) << np.arange(27, dtype=np.int32)
    for level in LEVELS:
        waiting = np.flatnonzero((priority > level) & (solid != to))
        # Voxels of one parity are not neighbours, so they can change at once.
        groups, is_moving = [waiting[parity[waiting] == each] for each in range(8)], True
        while is_moving:
            is_moving = False
            for group in groups:
                front = group[bits[group] != seen[group]]
                front = front[solid[front] != to]
                if len(front):
                    seen[front] = bits[front]
                    front = front[is_simple(bits[front])]
                    solid[front], is_moving = to, True
                    np.add.at(bits, (front - steps[:, None]).ravel(), changes.repeat(len(front)))
            groups = [group[solid[group] != to] for group in groups]
    return solid.reshape(shape)


def as_ball(fraction: Tensor) -> tuple[Tensor, int]:
    """The ball nearest to where a fraction (X, Y, Z) is over a half, and the number of defects."""
    fraction = torch.nn.functional.pad(fraction.detach().float().cpu(), (MARGIN,) * 6)
    mask = largest_component(fraction > 0.5).numpy()
    smooth = gaussian_blur(fraction, (1.5,) * 3)
    depth = (smooth + fraction - 1).numpy()
    inner = (slice(MARGIN, -MARGIN),) * 3
    seed, box = np.zeros_like(mask), np.zeros_like(mask)
    seed.flat[np.where(mask, depth, -1).argmax()], box[inner] = True, True
    cut = _advance(seed, depth.clip(0.01) * mask, to=True)
    filled = _advance(box, (-depth).clip(0.01) * ~mask, to=False)
    # The cut through a handle touches the plug of its hole, so they are one component.
    defects = components(torch.from_numpy(filled & ~cut)).numpy()
    cost = (abs(fraction.numpy() - 0.5) + 0.1) * np.where(mask, 1, -1)
    is_better_filled = np.bincount(defects.ravel(), cost.ravel()) > 0
    wanted = mask | (is_better_filled[defects] & (defects > 0))
    ball = _advance(cut, depth.clip(0.01) * wanted, to=True)
    ball = _advance(ball, (-depth).clip(0.01) * ~mask, to=False)
    return torch.from_numpy(ball[inner]), int(defects.max())


def boundary(solid: Tensor) -> tuple[Mesh, Tensor]:
    """The mesh around a boolean (X, Y, Z) solid, and its vertices (N, 3) in voxels."""
    from skimage.measure import marching_cubes

    padded = np.pad(solid.cpu().numpy(), 1).astype(np.float32)
    vertices, faces, _, _ = marching_cubes(1 - padded, 0.5, method="lorensen")
    # Loops over neighbours are quicker where successive vertices have equally many.
    order = np.lexsort([np.bincount(faces.ravel()), np.arange(len(vertices)) // SORTED_RUN])
    return Mesh(torch.from_numpy(order.argsort()[faces])), torch.from_numpy(vertices[order] - 1)
