"""Work through a brain in slabs that fit the CPU's cache."""

from collections.abc import Callable, Iterator

from torch import Tensor

from brainseg_torch.core.morphology import Box, bounding_box
from brainseg_torch.core.threads import in_threads

SLAB_VOXELS = 500_000


def _slabs(mask: Tensor, halo: int) -> Iterator[Box]:
    """Boxes that cover the mask. They overlap by twice `halo` planes."""
    shape = mask.shape
    planes = max(SLAB_VOXELS // (shape[1] * shape[2]), 4 * halo, 1)
    for start in range(0, shape[0], planes):
        across = slice(max(start - halo, 0), min(start + planes + halo, shape[0]))
        if mask[across].any():
            yield (across, *bounding_box(mask[across])[1:])


def stitched(function: Callable[[Box], Tensor], mask: Tensor, halo: int) -> Tensor:
    """Join the maps (R, ...) that `function` gives for each slab of a mask that is not empty.

    They must be zero outside the mask, and depend on nothing more than `halo` voxels away.
    """
    whole, boxes = None, list(_slabs(mask, halo))
    for values, (across, *rest) in zip(in_threads(function, boxes, mask), boxes, strict=True):
        whole = values.new_zeros(len(values), *mask.shape) if whole is None else whole
        first = halo * (across.start > 0)
        last = values.shape[1] - halo * (across.stop < mask.shape[0])
        whole[:, across.start + first : across.start + last, *rest] = values[:, first:last]
    assert whole is not None
    return whole
