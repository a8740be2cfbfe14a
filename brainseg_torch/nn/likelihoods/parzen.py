"""Parzen densities over neighbourhoods, from samples near each voxel (Awate 2006)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.scan import Scan

TILE = 10  # Voxels along a side of the cubes that share one random sample.


def neighbourhoods(scan: Scan, neighbour_weight: float) -> Tensor:
    """Each voxel with its six neighbours (X * Y * Z, 7 C), weighted as in section 5.6.1."""
    rows = [scan.image]
    for axis, mm in enumerate(scan.spacing_mm, 1):
        for shift in (-1, 1):
            inside = scan.mask.roll(shift, axis - 1)
            neighbour = scan.image.roll(shift, axis).where(inside, scan.image)
            rows.append(neighbour * (neighbour_weight / max(mm, 1)) ** 0.5)
    return torch.cat(rows).flatten(1).T.contiguous()


def parzen_density(points: Tensor, samples: Tensor, weights: Tensor, width: Tensor) -> Tensor:
    """Sums (B, n, K) of Gaussian kernels at points (B, n, D) (eq. 13, without its constant).

    `samples` is (B, m, D), and `weights` (B, m, K) gives each one's weight in each class.
    """
    centre = samples.mean(1, keepdim=True)
    points, samples = (points - centre) / width, (samples - centre) / width

    def extended(values: Tensor) -> Tensor:
        return functional.pad(
            torch.cat([values, -0.5 * values.square().sum(2, keepdim=True)], 2), (0, 1), value=1
        )

    columns = [*range(points.shape[2]), -1, -2]
    exponent = extended(points) @ extended(samples)[..., columns].transpose(1, 2)
    return exponent.clamp_min_(-60).exp_() @ weights


def likeliest_width(points: Tensor, samples: Tensor) -> Tensor:
    """The kernel width under which other samples (B, m, D) best explain points (eq. 19)."""
    squares = torch.cdist(points, samples).square()
    squares = squares.masked_fill(squares < 1e-7, 1e3)  # A point must not explain itself.
    variance = squares.amin(2).median() / points.shape[2]
    for _ in range(10):  # EM's fixed point for the variance.
        nearness = (-0.5 * squares / variance).softmax(2)
        variance = (nearness * squares).sum(2).mean() / points.shape[2]
    return variance.sqrt().clamp(1e-3, 1)


@dataclass(frozen=True)
class Tiles:
    """Cubes of voxels (B, TILE ** 3) and the sample (B, m) of each, as flat indices.

    `valid` (B, m) is false for draws that fell outside the mask.
    """

    voxels: Tensor
    samples: Tensor
    valid: Tensor


def draw_tiles(scan: Scan, count: int, spread_mm: float, rng: torch.Generator) -> Tiles:
    """Cut the mask into cubes, and draw a Gaussian cloud around each (section 5.4)."""
    mask, device = scan.mask, scan.mask.device
    shape = torch.tensor(mask.shape, device=device)
    strides = torch.tensor([mask.shape[1] * mask.shape[2], mask.shape[2], 1], device=device)
    corners = TILE * functional.max_pool3d(mask[None].float(), TILE, ceil_mode=True)[0].nonzero()
    cube = torch.cartesian_prod(*[torch.arange(TILE, device=device)] * 3)
    voxels = ((corners[:, None] + cube).minimum(shape - 1) * strides).sum(2)
    cloud = torch.randn(len(corners), count, 3, generator=rng) / torch.tensor(scan.spacing_mm)
    drawn = (corners[:, None] + (TILE - 1) / 2 + spread_mm * cloud.to(device)).round().long()
    samples = (drawn.clamp_min(0).minimum(shape - 1) * strides).sum(2)
    in_view = ((drawn >= 0) & (drawn < shape)).all(2)
    return Tiles(voxels, samples, in_view & mask.flatten()[samples])
