"""Defacing for pictures: only the brain and its near surroundings are shown."""

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume

STEP_MM, STEPS = 2.0, 4  # Enough to see brain that a mask has missed, and short of eyes and skin.


def near_brain(brain: Volume, grid: Volume) -> Tensor:
    """Which voxels (X, Y, Z) of a parallel grid lie within about 8 mm of a mask."""
    coarse = brain.with_data(brain.data.float()).resampled(STEP_MM)
    shift = torch.eye(4, dtype=torch.float64)
    shift[:3, 3] = -STEPS - 1
    grown = dilate(functional.pad(coarse.data[0], (STEPS + 1,) * 6) > 0.5, STEPS)
    return Volume(grown[None].float(), coarse.affine @ shift).onto(grid).data[0] > 0.5


def without_face(image: Volume, brain: Volume) -> Volume:
    """The image with every voxel far from the brain set to its minimum, for a page to be shared."""
    return Volume(image.data.where(near_brain(brain, image), image.data.min()), image.affine)
