"""How alike a brain's hemispheres are."""

import torch
from torch import Tensor

from brainseg_torch.core.scan import Scan

MOST_SIDE_BRIGHTNESS = 1.8


def side_brightness(sample: Scan) -> Tensor:
    """The intensity ratio of two strips beside the midline, too close for bias to matter."""
    across, _, up = sample.on_grid(sample.position)
    near = sample.mask & (across.abs() > 8) & (across.abs() < 28) & (up > 0)
    sides = torch.stack([sample.image[0][near & (across * sign > 0)].median() for sign in (1, -1)])
    return (sides.max() / sides.min()).nan_to_num(1)
