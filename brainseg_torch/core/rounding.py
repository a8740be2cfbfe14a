"""Floats with fewer digits, which compress well. They stay float32, which any reader takes."""

import torch
from torch import Tensor

FRACTION_STEPS, MANTISSA_BITS = 1024, 11


def to_steps(values: Tensor, steps: int | Tensor = FRACTION_STEPS) -> Tensor:
    """The nearest multiples of 1 / `steps`, a power of two. No zero keeps a sign."""
    return (values * steps).round_().div_(steps).add_(0.0)


def to_fractions(fractions: Tensor) -> Tensor:
    """`to_steps` for a voxel's shares (K, ...). They keep their sum, and a zero stays zero."""
    rounded, total, before = [], torch.zeros_like(fractions[0]), torch.zeros_like(fractions[0])
    for fraction in fractions:
        rounded.append((after := to_steps(total.add_(fraction))) - before)
        before = after
    return torch.stack(rounded)


def to_digits(values: Tensor) -> Tensor:
    """Within one part in 4096 of each value, at any scale."""
    dropped = 23 - MANTISSA_BITS
    bits = values.detach().float().view(torch.int32) + (1 << dropped - 1)
    return bits.bitwise_and_(-1 << dropped).view(torch.float32)
