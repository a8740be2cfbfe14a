"""Align a further contrast of the same head to the first."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.regression import regress
from brainseg_torch.core.tissues import merge_sketch
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.brain import BrainFinder
from brainseg_torch.preprocess.registration import (
    blurred,
    linear_step,
    register_linear,
    with_gradient,
)


@dataclass(frozen=True)
class Channel:
    """A contrast on the first one's grid, the rigid transform to it, and the brain it covers."""

    values: Tensor
    matrix: Tensor
    coverage: float


def _bumps(values: Tensor) -> Tensor:
    """A basis (12, N) for any smooth function of intensity."""
    centres = torch.linspace(0, 1.2, 12, device=values.device)[:, None]
    return (-0.5 * ((values - centres) / 0.08) ** 2).clamp_min(-30).softmax(0)


def _in_view(volume: Volume, points: Tensor) -> Tensor:
    ones = volume.holding(volume.data.new_ones(1, 1, 1, 1))
    return ones.sample(points, mode="nearest", pad="zeros")[0]


def align_channel(
    finder: BrainFinder, first: Volume, mask: Tensor, sketch: Volume, other: Volume
) -> Channel:
    """Resample `other` onto `first`'s grid.

    The two sketches give a rigid start in any pair of contrasts. It is refined until `first`
    best predicts `other` (the correlation ratio). That prediction also fills what `other` lacks.
    """
    sketches = (sketch, finder.extract(other)[1])
    fixed, moving = (part.holding(merge_sketch(part.data)) for part in sketches)
    matrix = register_linear(fixed, moving, rigid=True)
    target = blurred(first.resampled(2), 1)
    inside = first.holding(mask[None].float()).onto(target).data[0] > 0.5
    points, basis = target.points_mm()[:, inside], _bumps(target.data[0, inside])
    # Products with position absorb the difference between the two bias fields.
    arm = (points - points.mean(1, keepdim=True)) / 70
    trend = torch.cat([arm, (arm[:, None] * arm).flatten(0, 1)]) * target.data[0, inside]
    design = torch.cat([basis, trend, arm])
    source = with_gradient(blurred(other.resampled(2), 1))
    for _ in range(12):
        moved = transform(matrix, points)
        sampled, seen = source.sample(moved), _in_view(other, moved)
        error = regress(design, sampled[:1], seen, 0.01)[0] @ design - sampled[0]
        weight = seen / (1 + error**2 / (4 * (error**2 * seen).mean() + 1e-12)).sqrt()
        slope = (sampled[1:] * weight)[None]
        matrix = linear_step(moved, slope, (error * weight)[None], rigid=True) @ matrix
    if (transform(matrix, points) - points).norm(dim=0).mean() < 0.4:
        matrix = torch.eye(4)  # Interpolation would blur more than this motion does.
    moved = transform(matrix, first.points_mm())
    aligned, covered = other.sample(moved)[0], _in_view(other, moved) > 0
    curve = regress(basis, sampled[:1], seen, 0.01)[0]
    aligned[~covered] = curve @ _bumps(first.data[0, ~covered])
    return Channel(aligned, matrix, float((covered & mask).sum() / mask.sum()))
