"""Floats with fewer digits, which compress well. They stay float32 in memory."""

import torch
from torch import Tensor

FRACTION_STEPS, MANTISSA_BITS = 1024, 11


def to_steps(values: Tensor, steps: int | Tensor = FRACTION_STEPS) -> Tensor:
    """The nearest multiples of 1 / `steps`, a power of two. No zero keeps a sign."""
    return (values * steps).round_().div_(steps).add_(0.0)


def fraction_in_steps(fractions: Tensor, row: int) -> Tensor:
    """One of a voxel's fractions (K, ...) as int16 steps. They keep their sum, and their zeros."""
    before = torch.zeros_like(fractions[0])
    for fraction in fractions[:row]:
        before += fraction
    after = (before + fractions[row]).mul_(FRACTION_STEPS).round_()
    return after.sub_(before.mul_(FRACTION_STEPS).round_()).short()


def to_steps_of(values: Tensor, typical: Tensor) -> Tensor:
    """`to_steps` for intensities: within one part in 2048 of a `typical` one."""
    return to_steps(values, (FRACTION_STEPS / typical.clamp_min(1e-30)).log2().ceil().exp2())


def to_digits(values: Tensor) -> Tensor:
    """Round the mantissa, so that each value changes by at most one part in 4096."""
    dropped = 23 - MANTISSA_BITS
    bits = values.detach().float().view(torch.int32) + (1 << dropped - 1)
    return bits.bitwise_and_(-1 << dropped).view(torch.float32)
