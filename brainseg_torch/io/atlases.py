"""A user's parcellation in standard space."""

from typing import Any

import torch

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image


def read_atlas(source: Any) -> Volume:
    """A label map, as whole numbers in floats."""
    image = read_image(source)
    labels = image.volume.data
    if not torch.allclose(labels, labels.round(), atol=0.01) or labels.min() < 0:
        raise InputError(f"{image.name} is no label map: its values must be whole numbers from 0.")
    return image.volume.holding(labels.round())
