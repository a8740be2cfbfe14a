"""Where precision may be traded for speed, and where it may not."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

_smooth = ContextVar("smooth", default=False)


@cache
def has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
    return torch.cpu._is_avx512_bf16_supported()  # Older releases of torch.


def fast_convolutions(data: Tensor) -> torch.autocast:
    """A context with bfloat16, on CPUs with instructions for it. Others emulate it slowly."""
    return torch.autocast("cpu", torch.bfloat16, enabled=data.is_cpu and has_bfloat16())


def quick_tanh(values: Tensor) -> Tensor:
    """tanh, to 2e-7. Torch leaves its own to MKL, which on AMD's CPUs is five times slower."""
    return (2 * values).sigmoid_().mul(2).sub_(1)


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend a caller's autocast. EM's variances and solves are meaningless in 16 bits."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps"):
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def repeatable_float32() -> Iterator[None]:
    """Have every backend compute float32 in full, and cuDNN choose repeatable algorithms.

    torch raises if its old and its new switches for TF32 are mixed, so only one kind is touched.
    """
    backends: Any = torch.backends
    cudnn, matmul, mkldnn = backends.cudnn, backends.cuda.matmul, backends.mkldnn
    switches: list[tuple[Any, str, object]]
    switches = [(cudnn, "deterministic", True), (cudnn, "benchmark", False)]
    if hasattr(backends, "fp32_precision"):
        # Parents come first. A switch that inherits its parent's value then needs no change.
        owners = backends, cudnn, cudnn.conv, matmul, mkldnn.conv, mkldnn.matmul
        switches += [(owner, "fp32_precision", "ieee") for owner in owners]
    else:
        switches += [(cudnn, "allow_tf32", False), (matmul, "allow_tf32", False)]
    with ExitStack() as stack:
        for owner, name, value in switches:
            if (before := getattr(owner, name)) != value:
                setattr(owner, name, value)
                stack.callback(setattr, owner, name, before)
        yield


@contextmanager
def without_shortcuts() -> Iterator[None]:
    """Use only smooth operations, so that values agree whether or not autograd is recording."""
    token = _smooth.set(True)
    try:
        yield
    finally:
        _smooth.reset(token)


def must_be_smooth() -> bool:
    """Whether a hard choice should be blended, so that gradients account for it."""
    return _smooth.get()


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Within `without_shortcuts`, keep only the function's inputs for the backward pass.

    It is called again there, so it must depend on no context and fill no cache.
    """
    if not must_be_smooth() or not torch.is_grad_enabled():
        return function
    return partial(checkpoint, function, use_reentrant=False)


def recomputed_network(network: nn.Module) -> Any:
    """`recomputed` for a module, with its present weights, which a caller may swap out later."""
    if not must_be_smooth():
        return network
    weights = dict[str, Tensor](network.named_parameters())
    return recomputed(lambda *inputs: functional_call(network, weights, inputs))


def may_take_shortcuts(*tensors: Tensor) -> bool:
    """Whether a look-up table or an early stop may stand in for a smooth function of these."""
    return not must_be_smooth() and not any(tensor.requires_grad for tensor in tensors)
