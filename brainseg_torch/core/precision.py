"""Where convolutions may trade precision for speed."""

import torch
from torch import Tensor


def fast_convolutions(data: Tensor) -> torch.autocast:
    """A context with bfloat16, on CPUs with instructions for it. Others emulate it slowly."""
    native = any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
    return torch.autocast("cpu", torch.bfloat16, enabled=native and data.is_cpu)
