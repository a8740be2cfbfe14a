"""Where precision may be traded for speed, and where it may not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch
from torch import Tensor

_smooth = ContextVar("smooth", default=False)


@cache
def _has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
    return torch.cpu._is_avx512_bf16_supported()  # Older releases of torch.


def fast_convolutions(data: Tensor) -> torch.autocast:
    """A context with bfloat16, on CPUs with instructions for it. Others emulate it slowly."""
    return torch.autocast("cpu", torch.bfloat16, enabled=data.is_cpu and _has_bfloat16())


@contextmanager
def without_shortcuts() -> Iterator[None]:
    """Compute the function that autograd sees, whether or not it is recording."""
    token = _smooth.set(True)
    try:
        yield
    finally:
        _smooth.reset(token)


def may_take_shortcuts(*tensors: Tensor) -> bool:
    """Whether a look-up table or an early stop may stand in for a smooth function of these."""
    return not _smooth.get() and not any(tensor.requires_grad for tensor in tensors)
