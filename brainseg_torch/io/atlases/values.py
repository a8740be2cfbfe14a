"""Tell what an atlas's values mean: labels, which may have been rescaled, or probabilities."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import bounding_box

FULL_SCALES = (1, 100, 255)  # The values that may stand for a probability of 1.
MOST_STRAYS, MOST_PLATEAUS = 0.05, 0.02


class Texture(NamedTuple):
    """Two fractions of a map's voxels above 0, which tell a label map from a probability map.

    Attributes:
        strays: Voxels with neighbours above 0, none of which has their value. A label map has
            hardly any, unless it was interpolated.
        plateaus: Voxels of intermediate value that equal all six neighbours. A probability map has
            hardly any.
    """

    strays: float
    plateaus: float


def texture(values: Tensor) -> Texture:
    values = values[bounding_box(values > 0)]
    padded, inner = functional.pad(values, (1,) * 6), [slice(1, -1)] * 3
    equal, touches = torch.zeros_like(values, dtype=torch.uint8), torch.zeros_like(values > 0)
    for axis in range(3):
        for part in (slice(None, -2), slice(2, None)):
            neighbour = padded[(*inner[:axis], part, *inner[axis + 1 :])]
            equal += neighbour == values
            touches |= neighbour > 0
    inside, fraction = values > 0, values / values.max()
    strays, plateaus = (
        inside & touches & (equal == 0),
        (equal == 6) & (fraction > 0.1) & (fraction < 0.9),
    )
    return Texture(*(float(each.sum() / inside.sum()) for each in (strays, plateaus)))


def looks_like_labels(values: Tensor, *, is_one_of_several: bool) -> bool:
    """Whether a map that would be read as probabilities has the flat patches of labels.

    A probability that counts a few brains has them too, as in the Jülich atlas. But its levels lie
    a brain's share apart, or were interpolated, where labels follow one another and are crisp.
    """
    strays, plateaus = texture(values)
    if plateaus <= MOST_PLATEAUS or not is_one_of_several:
        return plateaus > MOST_PLATEAUS
    return strays <= MOST_STRAYS and bool(values.unique().diff().min() < 1.5)


def whole_numbers(values: Tensor, step: float) -> Tensor | None:
    """The values as integer labels, or None if they are not. `step` is the file's scale factor.

    Saving floats in a scaled integer type moves each value by up to half a step.
    """
    levels = values.unique()
    nearest = levels.round()
    error = float((levels - nearest).abs().max())
    are_distinct = len(nearest.unique()) == len(levels)
    is_rescaled = (
        are_distinct and step <= 1 and error <= (0.25 if step == 1 else max(step / 2, 0.25))
    )
    return values.round() if error <= 0.01 or is_rescaled else None


def full_scale(highest: float, name: str) -> int:
    for scale in FULL_SCALES:
        if highest <= 1.01 * scale:
            return scale
    raise InputError(
        f"{name} holds neither labels, which are whole numbers, nor probabilities: its values "
        f"reach {highest:g}."
    )
