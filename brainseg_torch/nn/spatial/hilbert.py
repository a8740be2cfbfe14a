"""A Hilbert-Peano scan of any 3D shape."""

from functools import partial

import torch
from torch import Tensor

from brainseg_torch.core.filters import in_chunks


def hilbert_keys(coordinates: Tensor, bits: int) -> Tensor:
    """How far along the curve of a cube of side 2 ** bits each voxel (3, N) lies.

    Skilling (2004): undo each level's rotation, Gray-code the axes and interleave their bits.
    """
    axes = list(coordinates.short())
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in range(3):
            is_set = (axes[axis] >> level) & 1
            swap = ((axes[0] ^ axes[axis]) & below) * (1 - is_set)
            axes[axis] = axes[axis] ^ swap
            axes[0] = axes[0] ^ swap ^ (below * is_set)
    axes[1] = axes[1] ^ axes[0]
    axes[2] = axes[2] ^ axes[1]
    flip = torch.zeros_like(axes[0])
    for level in range(bits - 1, 0, -1):
        flip ^= ((axes[2] >> level) & 1) * ((1 << level) - 1)
    keys = torch.zeros_like(flip, dtype=torch.long)
    x, y, z = (values ^ flip for values in axes)
    for level in range(bits - 1, -1, -1):
        keys = keys * 8 + ((x >> level & 1) * 4 + (y >> level & 1) * 2 + (z >> level & 1))
    return keys


def hilbert_scan(mask: Tensor) -> Tensor:
    """Flat indices of a mask's voxels, in the order of the curve through an enclosing cube."""
    bits = max((max(mask.shape) - 1).bit_length(), 1)
    order = in_chunks(partial(hilbert_keys, bits=bits), mask.nonzero().T.contiguous()).argsort()
    return mask.flatten().nonzero()[order, 0]


def scanned(maps: Tensor, order: Tensor) -> Tensor:
    """The values (K, N) of maps (K, X, Y, Z) along a `hilbert_scan`."""
    return maps.flatten(1).gather(1, order.expand(len(maps), -1))


def unscanned(chain: Tensor, order: Tensor, shape: torch.Size) -> Tensor:
    """Values (K, N) along a `hilbert_scan` as maps (K, X, Y, Z), with zeros off the curve."""
    empty = chain.new_zeros(len(chain), shape.numel())
    return empty.scatter_(1, order.expand_as(chain), chain).unflatten(1, shape)
