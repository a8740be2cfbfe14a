"""The first bundled model's second pass over the deep brain, which magnifies it."""

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.volume import transform
from brainseg_torch.measures.contract import Head
from brainseg_torch.preprocess.structure_network import CLOSEST_MM, masked

CENTRE_MM, HALF_WIDTH_MM = (0, 8, -8), (50, 52, 44)  # In the atlas.
FADE_VOXELS = 5  # The network is least sure at the edges of what it sees.


def _fade(shape: torch.Size, like: Tensor) -> Tensor:
    ramps = (torch.arange(size).to(like) for size in shape)
    x, y, z = (((ramp.minimum(ramp.flip(0)) - 1) / FADE_VOXELS).clamp(0, 1) for ramp in ramps)
    return x[:, None, None] * y[:, None] * z


def closer_anatomy(head: Head) -> Tensor:
    """The anatomy in finer voxels, as the mean of one coarse and two fine predictions."""
    prepared = head.segmentation.prepared
    brain = masked(head.corrected, prepared.brain & ~head.excluded).resampled(CLOSEST_MM)
    anatomy, matrix = resize(head.anatomy, brain.shape).clone(), prepared.alignment.matrix
    position = transform(matrix.detach(), brain.points_mm()).movedim(0, 3)
    offset = (position - position.new_tensor(CENTRE_MM)).abs()
    deep = (offset < position.new_tensor(HALF_WIDTH_MM)).all(3) & (brain.data[1] > 0)
    if not deep.any():
        return anatomy
    crop = brain.crop(box := bounding_box(deep))
    views = sum(
        head.structure_network(crop, matrix, mirrored=flip)[:LEFT] for flip in (False, True)
    )
    first = anatomy[:LEFT, *box].clone()
    anatomy[:LEFT, *box] = first + _fade(crop.shape, first) * ((first + views) / 3 - first)
    return anatomy
