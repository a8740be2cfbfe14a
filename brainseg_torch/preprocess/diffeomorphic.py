"""Diffeomorphic registration of maps with matching channels.

Each level fits a stationary velocity field by log-domain demons (Vercauteren 2008). The exponential
of such a field has no folds, and the exponential of its negative is its inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import blurred, world_gradient


class Level(NamedTuple):
    """Maps at `spacing_mm`. Each step is blurred by `step_mm`, and their sum by `field_mm`."""

    spacing_mm: float
    iterations: int
    step_mm: float
    field_mm: float


@dataclass(frozen=True)
class Warp:
    """A fixed point x lies at `matrix` (x + `ahead`(x)). `back` undoes `ahead`.

    Both are displacements (3, X, Y, Z) in millimetres, in the fixed world.
    """

    matrix: Tensor
    ahead: Volume
    back: Volume

    def to_moving(self, grid: Volume) -> Tensor:
        """Where (3, X, Y, Z) the voxels of a grid that is parallel to the fixed one lie."""
        return transform(self.matrix, grid.points_mm() + self.ahead.onto(grid).data)

    def to_fixed(self, points_mm: Tensor) -> Tensor:
        """Where moving points (3, ...) lie in the fixed world."""
        points_mm = transform(self.matrix.inverse(), points_mm)
        return points_mm + self.back.sample(points_mm)


def composed(first: Volume, second: Volume) -> Volume:
    """The displacement of moving by `first` and then by `second`, on the first's grid."""
    return first.with_data(first.data + second.sample(first.points_mm() + first.data))


def exponential(velocity: Volume, squarings: int) -> Volume:
    """The displacement after flowing for unit time, by scaling and squaring."""
    points, shift = velocity.points_mm(), velocity.data / 2**squarings
    for _ in range(squarings):
        shift = shift + velocity.with_data(shift).sample(points + shift)
    return velocity.with_data(shift)


def _fit_velocity(fixed: Volume, moving: Volume, level: Level) -> Volume:
    """`moving` is on the same grid, and its last channel is a weight for each voxel."""
    points, coarse = fixed.points_mm(), fixed.resampled(1.5 * level.spacing_mm)
    velocity, seen = coarse.with_data(coarse.data.new_zeros(3, *coarse.shape)), moving.data
    for iteration in range(level.iterations):
        if iteration:
            seen = moving.sample(points + exponential(velocity, 3).onto(fixed).data)
        error = (fixed.data - seen[:-1]) * seen[-1]
        slope = world_gradient(fixed.with_data((fixed.data + seen[:-1]) / 2))
        # The second term keeps a step under about a voxel.
        stiffness = slope.square().sum((0, 1)) + error.square().sum(0) / level.spacing_mm**2
        terms = fixed.with_data(torch.cat([(error[:, None] * slope).sum(0), stiffness[None]]))
        pull = blurred(terms.onto(coarse), level.step_mm).data
        step = 2 * pull[:3] / (pull[3] + 0.01 / level.spacing_mm**2)
        velocity = blurred(coarse.with_data(velocity.data + step), level.field_mm)
    return velocity


def register_diffeomorphic(
    fixed: Volume, moving: Volume, matrix: Tensor, weight: Tensor, levels: Sequence[Level]
) -> Warp:
    """Refine the affine `matrix` from `fixed`'s world to `moving`'s.

    `weight` (X, Y, Z), on `moving`'s grid, is 0 where its maps are not to be matched.
    """
    moving = moving.with_data(torch.cat([moving.data, weight[None]]))
    ahead = back = fixed.with_data(fixed.data.new_zeros(3, *fixed.shape))
    for level in levels:
        seen = fixed.with_data(moving.sample(Warp(matrix, ahead, back).to_moving(fixed)))
        pair = (each.resampled(level.spacing_mm) for each in (fixed, seen))
        velocity = _fit_velocity(*pair, level)  # type: ignore[call-arg,arg-type]
        flow, reverse = (
            exponential(velocity.with_data(sign * velocity.data), 5).onto(fixed) for sign in (1, -1)
        )
        ahead, back = composed(flow, ahead), composed(back, reverse)
    for _ in range(2):  # Interpolation has left the two slightly inconsistent.
        back = back.with_data(back.data - composed(back, ahead).data / 2)
    return Warp(matrix, ahead, back)
