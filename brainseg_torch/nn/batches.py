"""How a stage takes plain tensors: it checks a batch, and works through it head by head."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.precision import full_precision
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import PRIOR_CLASSES, TISSUES

ISOTROPIC: Spacing = (1.0, 1.0, 1.0)


def checked_batch(
    name: str, values: object, like: Tensor | None = None, *, rows: int | None = None
) -> Tensor:
    """`values` as float32 or float64 (B, rows, X, Y, Z), with the batch and the grid of `like`."""
    if not isinstance(values, Tensor):
        raise InputError(f"`{name}` must be a tensor, and is a {type(values).__name__}.")
    wanted: list[int | str] = list("BCXYZ") if like is None else list(like.shape)
    wanted[1] = rows or "C"
    sizes = zip(wanted, values.shape, strict=False)
    if values.ndim != 5 or not all(n == w or (n and isinstance(w, str)) for w, n in sizes):
        shape = ", ".join(map(str, wanted))
        raise InputError(f"`{name}` must have the shape ({shape}), and has {tuple(values.shape)}.")
    if not values.is_floating_point():
        raise InputError(f"`{name}` must hold floats, and has the dtype {values.dtype}.")
    if like is not None and values.device != like.device:
        raise InputError(f"`{name}` is on {values.device}, and the rest is on {like.device}.")
    return values.to(torch.promote_types(values.dtype, torch.float32) if like is None else like)


def checked_masks(mask: Tensor | None, like: Tensor) -> Tensor:
    """Booleans (B, X, Y, Z) from a mask (B, 1, X, Y, Z) of any dtype. None is every voxel."""
    if mask is None:
        return torch.ones_like(like[:, 0], dtype=torch.bool)
    as_floats = mask.to(like.dtype) if isinstance(mask, Tensor) else mask
    return checked_batch("mask", as_floats, like, rows=1)[:, 0] > 0


def checked_spacing(spacing_mm: Sequence[float] | Tensor) -> Spacing:
    try:
        x, y, z = map(float, spacing_mm)
    except (TypeError, ValueError):
        x = y = z = math.nan
    if not all(0 < mm < math.inf for mm in (x, y, z)):
        raise InputError(f"`spacing_mm` must be three positive numbers, and is {spacing_mm!r}.")
    return x, y, z


def bare_scans(
    image: Tensor, mask: Tensor | None = None, spacing_mm: Sequence[float] = ISOTROPIC
) -> list[Scan]:
    """A checked batch as `Scan`s with flat, uninformative priors."""
    channels, spacing = image.shape[1], checked_spacing(spacing_mm)

    def flat(rows: int, value: float) -> Tensor:
        return image.new_full((rows, 1, 1, 1), value)

    tissue_prior, atlas = (flat(rows, 1 / rows) for rows in (len(PRIOR_CLASSES), 1 + len(TISSUES)))
    maps = (
        tissue_prior,
        atlas,
        flat(3, 0),
        flat(channels, 0),
        image.new_ones(len(TISSUES), channels),
    )
    heads = zip(image, checked_masks(mask, image), strict=True)
    return [Scan(values, inside, spacing, *maps) for values, inside in heads]


def per_head(function: Callable[..., Tensor], *batches: Sequence[object] | Tensor) -> Tensor:
    """Stack what `function` gives for each item of the batches."""
    with full_precision():
        return torch.stack([function(*items) for items in zip(*batches, strict=True)])
