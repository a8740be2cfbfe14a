"""Separable linear filters. Each is one small matrix per axis, so it runs as a matrix product."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from brainseg_torch.core.devices import float64_device
from brainseg_torch.core.threads import in_threads

Spacing = tuple[float, float, float]
BAND_ROWS, FEWEST_BANDED_VOXELS = 16, 1 << 20


def _banded_product(matrix: Tensor, data: Tensor, axis: int) -> Tensor:
    """Multiply one of the last axes by a matrix, skipping the zeros on each side of its band."""
    shape, rows = list(data.shape), len(matrix)
    values = data.reshape(data.shape[:axis].numel(), shape[axis], -1)
    product, is_used = values.new_empty(len(values), rows, values.shape[2]), (matrix != 0).byte()
    firsts, lasts = is_used.argmax(1).tolist(), (shape[axis] - is_used.flip(1).argmax(1)).tolist()
    for start in range(0, rows, BAND_ROWS):
        some = slice(start, start + BAND_ROWS)
        band = slice(min(firsts[some]), max(lasts[some]))
        block, read, into = matrix[some, band], values[:, band], product[:, some]
        if axis == -1:
            torch.mm(read[..., 0], block.T, out=into[..., 0])
        elif axis == -3:
            torch.bmm(block.expand(len(read), -1, -1), read, out=into)
        else:  # With gaps in `out`, torch would start its threads anew for each small matrix.
            into.copy_(torch.bmm(block.expand(len(read), -1, -1), read))
    shape[axis] = rows
    return product.view(shape)


def along_axes(data: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply the last three axes of `data` by three (new size, old size) matrices."""
    x, y, z = (matrix.to(data) for matrix in matrices)
    is_shrinking = x.shape[0] < x.shape[1]  # The product along the first axis is the fastest.
    voxels = max(data.numel(), data.shape[:-3].numel() * len(x) * len(y) * len(z))
    is_recorded = any(each.requires_grad for each in (data, x, y, z))
    if data.is_cpu and not is_recorded and data.numel() and voxels >= FEWEST_BANDED_VOXELS:
        for axis, matrix in [(-3, x), (-2, y), (-1, z)][:: 1 if is_shrinking else -1]:
            data = _banded_product(matrix, data, axis)
        return data

    def left(matrix: Tensor, values: Tensor) -> Tensor:
        # A plain `@` would transpose the batch into the matrix, at the cost of two copies.
        return matrix.expand(*values.shape[:-2], -1, -1) @ values

    def first(volume: Tensor) -> Tensor:
        return left(x, volume.flatten(-2)).unflatten(-1, volume.shape[-2:])

    if is_shrinking:
        return left(y, first(data)) @ z.T
    return first(left(y, data @ z.T))


def interpolation_matrix(old: int, new: int, step: float, start: float) -> Tensor:
    """Weights of samples at the old indices `start + step * i`.

    Linear interpolation when the step is under 1, and the mean over each new voxel when it is
    over. The edge value continues outside the grid.
    """
    centres = (start + step * torch.arange(new, dtype=torch.float64)).clamp(0, old - 1)
    distance = (centres[:, None] - torch.arange(old)).abs()
    weights = ((max(step, 1) + 1) / 2 - distance).clamp(0, 1)
    return weights / weights.sum(1, keepdim=True)


@lru_cache(maxsize=64)
def _resize_matrix(old: int, new: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Kept on its device, so that EM's iterations need no transfer from the CPU."""
    with torch.inference_mode(False):
        return interpolation_matrix(old, new, old / new, (old / new - 1) / 2).to(dtype).to(device)


def resize(
    data: Tensor, shape: Sequence[int], box: tuple[slice, slice, slice] | None = None
) -> Tensor:
    """Resample (..., X, Y, Z) to another shape over the same field of view, or to a box of that."""
    if tuple(data.shape[-3:]) == tuple(shape):
        return data if box is None else data[..., box[0], box[1], box[2]]
    sizes = zip(data.shape[-3:], shape, strict=True)
    matrices = [_resize_matrix(old, new, data.device, data.dtype) for old, new in sizes]
    for axis, part in enumerate(box or ()):
        old = data.shape[axis - 3]
        on_host = _resize_matrix(old, shape[axis], torch.device("cpu"), data.dtype)
        used = on_host[part].any(0).nonzero()[:, 0].tolist()
        matrices[axis] = matrices[axis][part, used[0] : used[-1] + 1]
        data = data.narrow(axis - 3, used[0], used[-1] + 1 - used[0])
    return along_axes(data, matrices)


def gaussian_blur(data: Tensor, sigma_voxels: Sequence[float]) -> Tensor:
    """Blur (..., X, Y, Z), with the weights renormalised at the edges."""
    matrices = []
    for size, sigma in zip(data.shape[-3:], sigma_voxels, strict=True):
        index = torch.arange(size, dtype=torch.float64, device=float64_device(data.device))
        weights = (-0.5 * ((index[:, None] - index) / max(sigma, 1e-3)) ** 2).softmax(1)
        matrices.append(weights * (weights > 1e-8))  # Denormal numbers would slow the product.
    return along_axes(data, matrices)


def gradient_magnitude(data: Tensor, spacing_mm: Spacing) -> Tensor:
    """The length of the central-difference gradient of (..., X, Y, Z), per millimetre."""
    parts = torch.gradient(data, spacing=list(spacing_mm), dim=(-3, -2, -1))
    return (parts[0] ** 2 + parts[1] ** 2 + parts[2] ** 2 + 1e-12).sqrt()


def pick(data: Tensor, shape: Sequence[int]) -> Tensor:
    """Like `resize`, but take the nearest voxel, so that no intensities are mixed."""
    for axis, new in zip((-3, -2, -1), shape, strict=True):
        old = data.shape[axis]
        if old != new:
            index = (2 * torch.arange(new, device=data.device) + 1) * old // (2 * new)
            data = data.index_select(axis, index)
    return data


def coarser(shape: Sequence[int], spacing_mm: Spacing, resolution_mm: float) -> list[int]:
    """The shape of the same view with voxels no smaller than about `resolution_mm`."""
    return [
        size if mm > 0.8 * resolution_mm else max(round(size * mm / resolution_mm), min(size, 2))
        for size, mm in zip(shape, spacing_mm, strict=True)
    ]


def neighbour_mean(data: Tensor) -> Tensor:
    """The mean of each voxel of (..., X, Y, Z) and its six neighbours, with zeros outside."""
    total = data.clone()
    for axis in (-3, -2, -1):
        length = data.shape[axis] - 1
        total.narrow(axis, 1, length).add_(data.narrow(axis, 0, length))
        total.narrow(axis, 0, length).add_(data.narrow(axis, 1, length))
    return total.div_(7)


def in_chunks(function: Callable[..., Tensor], *columns: Tensor, size: int = 1 << 16) -> Tensor:
    """Apply a per-voxel function to (..., N) tensors in pieces that stay in the CPU's cache."""
    size *= 1 if columns[0].is_cpu else 32
    pieces = list(zip(*(column.split(size, -1) for column in columns), strict=True))
    return torch.cat([*in_threads(lambda piece: function(*piece), pieces, columns[0])], -1)
