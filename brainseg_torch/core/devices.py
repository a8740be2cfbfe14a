"""Which device to compute on, and what it can do."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.errors import SettingsError

T = TypeVar("T")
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


def _mapped(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """With `function` applied to the tensors in dataclasses, lists and plain tuples."""
    if isinstance(nested, Tensor):
        return function(nested)
    if is_dataclass(nested) and not isinstance(nested, type):
        values = {each.name: getattr(nested, each.name) for each in fields(nested) if each.init}
        return replace(nested, **{name: _mapped(function, each) for name, each in values.items()})
    if type(nested) in (list, tuple):
        return type(nested)(_mapped(function, each) for each in nested)
    return nested


def to_host(nested: T) -> T:
    """Move nested tensors to the CPU, in one copy per dtype, since each waits for the device."""
    groups, copies = defaultdict[object, dict[int, Tensor]](dict), dict[int, Tensor]()

    def collect(tensor: Tensor) -> Tensor:
        if not tensor.is_cpu:
            groups[tensor.device, tensor.dtype][id(tensor)] = tensor
        return tensor

    _mapped(collect, nested)
    for group in groups.values():
        joined = torch.cat([tensor.flatten() for tensor in group.values()]).cpu()
        pieces = joined.split([tensor.numel() for tensor in group.values()])
        copies |= {
            key: piece.view(group[key].shape) for key, piece in zip(group, pieces, strict=True)
        }
    return _mapped(lambda tensor: copies.get(id(tensor), tensor), nested) if copies else nested


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a small system without waiting for the device, with a gradient on every device."""
    if torch.is_grad_enabled() and (matrix.requires_grad or right.requires_grad):
        return torch.linalg.inv_ex(matrix)[0] @ right  # The gradient of `solve_ex` is not on MPS.
    return torch.linalg.solve_ex(matrix, right)[0]


def _count(kind: str) -> int:
    return torch.cuda.device_count() if kind == "cuda" else torch.backends.mps.is_available()


@cache
def _failure(device: torch.device) -> str | None:
    """Why a GPU fails on our less common operations (an old card, driver or torch), or None."""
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
    """The first working GPU (by default CUDA, then MPS) or the CPU, and a warning per failure."""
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
