"""Which device to compute on, and what it can do."""

import warnings
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.errors import SettingsError

WITHOUT_FLOAT64 = ("mps",)


def float64_device(device: torch.device) -> torch.device:
    """Where the few small sums that need float64 are done."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device


def in_float64(values: Tensor) -> Tensor:
    """The values in float64, on their `float64_device`."""
    return values.to(float64_device(values.device)).double()


def sums_by_label(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum (count,) of `values` under each label, in float64 on their `float64_device`."""
    values = in_float64(values.flatten())
    return values.new_zeros(count).index_add_(0, labels.flatten().to(values.device).long(), values)


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Detached CPU copies. Each copy waits for the device, so those of one dtype travel as one."""
    found = [tensor.detach() for tensor in tensors]
    for kind in {(tensor.device, tensor.dtype) for tensor in found if not tensor.is_cpu}:
        places = [n for n, tensor in enumerate(found) if (tensor.device, tensor.dtype) == kind]
        joined = torch.cat([found[n].flatten() for n in places]).cpu()
        for n, values in zip(places, joined.split([found[n].numel() for n in places]), strict=True):
            found[n] = values.view(found[n].shape)
    return found


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a small system without waiting for the device, with a gradient on every device."""
    if torch.is_grad_enabled() and (matrix.requires_grad or right.requires_grad):
        return torch.linalg.inv_ex(matrix)[0] @ right  # The gradient of `solve_ex` is not on MPS.
    return torch.linalg.solve_ex(matrix, right)[0]


def _count(kind: str) -> int:
    return torch.cuda.device_count() if kind == "cuda" else torch.backends.mps.is_available()


@cache
def _failure(device: torch.device) -> str | None:
    """Why a GPU cannot run our rarest operations: an old card, driver or torch. Else None."""
    try:
        cube, eye = torch.ones(1, 1, 3, 3, 3, device=device), torch.eye(3, device=device)[None]
        functional.max_pool3d(functional.conv3d(cube, cube, padding=1), 2).cpu()
        functional.grid_sample(cube, 0 * cube, "bilinear", "border", align_corners=False).cpu()
        functional.grid_sample(cube, 0 * cube, "nearest", "zeros", align_corners=False).cpu()
        torch.linalg.slogdet(torch.linalg.solve_ex(eye, torch.linalg.inv_ex(eye)[0])[0])[1].cpu()
    except (RuntimeError, AssertionError) as error:  # A build without CUDA asserts.
        return str(error).strip().partition("\n")[0]
    return None


def first_that_works(gpus: Sequence[torch.device] | None = None) -> tuple[torch.device, list[str]]:
    """One of these GPUs, by default CUDA and then MPS, or the CPU. With a warning per failure."""
    flags: list[str] = []
    for device in gpus or [torch.device(kind) for kind in ("cuda", "mps") if _count(kind)]:
        if (failure := _failure(device)) is None:
            return device, flags
        flags.append(f"Not using {device}, which fails: {failure}")
    return torch.device("cpu"), flags


def find_device(name: str | torch.device) -> torch.device:
    """Resolve `auto`, `cpu`, `cuda`, `cuda:N` or `mps`. `auto` tries CUDA, MPS and then the CPU."""
    if name == "auto":
        working, flags = first_that_works()
        for flag in flags:
            warnings.warn(flag, stacklevel=1)
        return working
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise SettingsError(f"Unknown device '{name}'. Use auto, cpu, cuda, cuda:N or mps.")
    if device.type == "cpu":
        return device
    if (device.index or 0) >= (count := int(_count(device.type))):
        raise SettingsError(
            f"The device {name} is not available: torch sees {count} {device.type.upper()} "
            "devices. Use --device cpu."
        )
    if failure := _failure(device):
        raise SettingsError(f"The device {name} does not work ({failure}). Use --device cpu.")
    return device
