"""Differential bias correction: give two visits the same bias field.

Each visit's own bias field is fitted with a tissue model, and is wrong by a few percent near the
cortex. That error would look like a shift of the cortical boundary. The ratio of the two images
needs no tissue model: where the anatomy has not changed, it is the ratio of their bias fields.
"""

import torch
from torch import Tensor

from brainseg_torch.core.filters import resize
from brainseg_torch.core.tissues import DARKEST
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.change.halfway import Halfway, Pair
from brainseg_torch.nn.bias.basis import BiasField
from brainseg_torch.preprocess.registration import blurred, world_gradient

GRID_MM, MARGIN_MM = 3, 12
# A receive array's bias field bends sharply near each coil element.
CUTOFF_MM, STIFFNESS_MM = 30, 2


def _with_steepness(image: Volume) -> Volume:
    """The image and its smoothed squared gradient, which is also high in the middle of a sulcus."""
    smooth = blurred(image.resampled(max(1.5, min(image.spacing_mm))), 0.8)
    steepness = blurred(smooth.with_data(world_gradient(smooth).square().sum(1)), 1)
    return smooth.with_data(torch.cat([smooth.data, steepness.data]))


def _differential_field(grid: Volume, first: Tensor, later: Tensor, inside: Tensor) -> Tensor:
    """The smooth log ratio (1, X, Y, Z), fitted away from edges, which may have moved."""
    level, steepness = (first + later) / 2
    flat = inside * (level / (1 + 4 * steepness / (steepness[inside].median() + 1e-12))) ** 2
    ratio = (later[:1].clamp_min(DARKEST) / first[:1].clamp_min(DARKEST)).log()
    fit = BiasField(cutoff_mm=CUTOFF_MM, stiffness_mm=STIFFNESS_MM).to(level)
    field = fit(ratio, flat[None], grid.spacing_mm)
    error = (ratio - field)[0] * level
    outlier = error / (4.4 * error[inside].abs().median() + 1e-6)
    return fit(ratio, (flat / (1 + outlier.square()))[None], grid.spacing_mm)


def divided(image: Volume, log_field: Volume, to_field: Tensor | None = None) -> Volume:
    """Divide an image by a log bias field. `to_field` maps the image's world to the field's."""
    points = image.resampled(GRID_MM).points_mm()
    gain = (-log_field.sample(points if to_field is None else transform(to_field, points))).exp()
    return image.with_data(image.data * resize(gain, image.shape))


def _both_divided(halfway: Halfway, images: Pair, log_fields: Pair) -> Pair:
    first, later = map(divided, images, log_fields, halfway.to_visits.inverse())
    return first, later


def under_mean_field(halfway: Halfway, images: Pair, log_fields: Pair) -> Pair:
    """Divide both images by the mean of their bias fields, which leaves their ratio unchanged."""
    grid = halfway.grid(GRID_MM, MARGIN_MM)
    points = [transform(matrix, grid.points_mm()) for matrix in halfway.to_visits]
    mean = grid.with_data((log_fields[0].sample(points[0]) + log_fields[1].sample(points[1])) / 2)
    return _both_divided(halfway, images, (mean, mean))


def equalised(halfway: Halfway, images: Pair, regions: Pair) -> Pair:
    """Correct each image by half of the differential bias, fitted where both `regions` overlap."""
    grid = halfway.grid(GRID_MM, MARGIN_MM)
    points = grid.points_mm()
    first, later = (halfway.read(_with_steepness(i), n, points) for n, i in enumerate(images))
    counts, also = (halfway.read(each, n, points)[0] for n, each in enumerate(regions))
    half = _differential_field(grid, first, later, counts * also > 0.9) / 2
    return _both_divided(halfway, images, (grid.with_data(-half), grid.with_data(half)))
