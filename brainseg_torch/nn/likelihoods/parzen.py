"""Parzen densities over neighbourhoods, from samples near each voxel (Awate 2006)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.scan import Scan
from brainseg_torch.nn.batches import ISOTROPIC, bare_scans, checked_batch, per_head

TILE = 10  # Voxels along a side of the cubes that share one random sample.
LATTICE = 2  # Samples are every second voxel along each axis, so only those need relabelling.
LEAST_DENSITY = 1e-25


def neighbourhoods(scan: Scan, neighbour_weight: float) -> Tensor:
    """Each voxel with its six neighbours (X * Y * Z, 7 C), weighted as in section 5.6.1."""
    rows = [scan.image]
    for axis, mm in enumerate(scan.spacing_mm, 1):
        for shift in (-1, 1):
            inside = scan.mask.roll(shift, axis - 1)
            neighbour = scan.image.roll(shift, axis).where(inside, scan.image)
            rows.append(neighbour * (neighbour_weight / max(mm, 1)) ** 0.5)
    return torch.cat(rows).flatten(1).T.contiguous()


def at_voxels(maps: Tensor, flat: Tensor) -> Tensor:
    """The values (K, ...) of K maps at flat indices (...)."""
    return maps.flatten(1).gather(1, flat.flatten().expand(len(maps), -1)).unflatten(1, flat.shape)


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
    # Products with the points along the rows, and powers of 2, are the fastest on a CPU.
    exponent = (extended(samples)[..., columns] / math.log(2)) @ extended(points).mT
    return (weights.mT @ exponent.clamp_min_(-86).exp2_()).mT


def likeliest_width(points: Tensor, samples: Tensor) -> Tensor:
    """The maximum-likelihood kernel width for points, given other samples (B, m, D) (eq. 19)."""
    # By matrix product, a point's distance from itself would not be 0 in float32.
    squares = torch.cdist(points, samples, compute_mode="donot_use_mm_for_euclid_dist").square()
    squares = squares.masked_fill(squares < 1e-7, 1e3)  # Leave each point out of its own density.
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

    def placed(self, values: Tensor, shape: torch.Size, fill: float = 0) -> Tensor:
        """The values (K, B, n) of the cubes' voxels as maps (K, X, Y, Z)."""
        # A cube at the grid's edge repeats voxels, whose gradient must count once.
        voxels = self.voxels.flatten()
        columns = torch.arange(1, len(voxels) + 1, device=voxels.device)
        columns = columns.new_zeros(shape.numel()).scatter_(0, voxels, columns)
        return at_voxels(functional.pad(values.flatten(1), (1, 0), value=fill), columns.view(shape))


def draw_tiles(scan: Scan, count: int, spread_mm: float, rng: torch.Generator) -> Tiles:
    """Cut the mask into cubes, and draw a Gaussian cloud around each (section 5.4)."""
    mask, device = scan.mask, scan.mask.device
    shape = torch.tensor(mask.shape, device=device)
    strides = torch.tensor([mask.shape[1] * mask.shape[2], mask.shape[2], 1], device=device)
    corners = TILE * functional.max_pool3d(mask[None].float(), TILE, ceil_mode=True)[0].nonzero()
    cube = torch.cartesian_prod(*[torch.arange(TILE, device=device)] * 3)
    voxels = ((corners[:, None] + cube).minimum(shape - 1) * strides).sum(2)
    cloud = torch.randn(len(corners), count, 3, generator=rng, device=rng.device)
    cloud = cloud / cloud.new_tensor(scan.spacing_mm)
    drawn = corners[:, None] + (TILE - 1) / 2 + spread_mm * cloud.to(device)
    drawn = LATTICE * (drawn / LATTICE).round().long()
    samples = (drawn.clamp_min(0).minimum(shape - 1) * strides).sum(2)
    in_view = ((drawn >= 0) & (drawn < shape)).all(2)
    return Tiles(voxels, samples, in_view & mask.flatten()[samples])


@dataclass(frozen=True)
class Windows:
    """One scan's `neighbourhoods`, the samples that each is compared with, and the kernel width."""

    vectors: Tensor
    tiles: Tiles
    width: Tensor

    def on_lattice(self) -> "Windows":
        """The windows of only those voxels that can be drawn as samples."""
        cubes = self.tiles.voxels.unflatten(1, (TILE,) * 3)[:, ::LATTICE, ::LATTICE, ::LATTICE]
        return replace(self, tiles=replace(self.tiles, voxels=cubes.flatten(1)))


class ParzenDensity(nn.Module):
    """The density of each voxel's neighbourhood among samples of each class near it (Awate 2006).

    Args:
        samples: How many are drawn for each cube of 10 voxels a side.
        spread_mm: Their standard deviation around it.
        width_factor: The kernel's width, as a multiple of the maximum-likelihood width (the paper's
            alpha).
        neighbour_weight: How much a neighbour counts in a distance, against the voxel itself.
    """

    def __init__(
        self,
        *,
        samples: int = 300,
        spread_mm: float = 15.0,
        width_factor: float = 3.0,
        neighbour_weight: float = 0.25,
    ) -> None:
        super().__init__()
        self.samples, self.spread_mm = samples, spread_mm
        self.width_factor, self.neighbour_weight = width_factor, neighbour_weight

    def forward(
        self,
        image: Tensor,
        posterior: Tensor,
        *,
        mask: Tensor | None = None,
        spacing_mm: Spacing = ISOTROPIC,
        seed: int = 0,
    ) -> Tensor:
        """Log densities (B, K, X, Y, Z) within the mask, up to one constant per head.

        Args:
            image: (B, C, X, Y, Z) with a mean near 1 in the brain.
            posterior: (B, K, X, Y, Z) each voxel's weight in each class.
            mask: (B, 1, X, Y, Z) the voxels to sample and to score.
            spacing_mm: The voxel size.
            seed: The random seed of each head's samples.
        """
        image = checked_batch("image", image)
        posterior = checked_batch("posterior", posterior, image)

        def log_density(scan: Scan, weights: Tensor) -> Tensor:
            if not scan.mask.any():
                raise InputError("`mask` is empty for one of the heads.")
            windows = self.windows(scan, torch.Generator().manual_seed(seed))
            density = self.among(windows, at_voxels(weights, windows.tiles.samples))
            return windows.tiles.placed(density, scan.mask.shape, LEAST_DENSITY).log()

        return per_head(log_density, bare_scans(image, mask, spacing_mm), posterior)

    def windows(self, scan: Scan, rng: torch.Generator) -> Windows:
        """The part of the work that does not depend on the classes."""
        vectors = neighbourhoods(scan, self.neighbour_weight)
        tiles = draw_tiles(scan, self.samples, self.spread_mm, rng)
        by_fullness = tiles.valid.sum(1).argsort(descending=True, stable=True)
        fullest = by_fullness[: len(by_fullness) // 3 + 1]
        some = fullest[:: len(fullest) // 50 + 1]
        width = likeliest_width(vectors[tiles.voxels[some, ::17]], vectors[tiles.samples[some]])
        return Windows(vectors, tiles, self.width_factor * width)

    def among(self, windows: Windows, membership: Tensor) -> Tensor:
        """Densities (K, B, n) in the tiles, under the weight (K, B, m) of each sample per class."""
        vectors, tiles, width = windows.vectors, windows.tiles, windows.width
        weights = membership * tiles.valid
        weights = (weights / (weights.sum(2, keepdim=True) + 2)).movedim(0, 2)
        batch = (4 if vectors.is_cpu else 256) * TILE**3 // tiles.voxels.shape[1]
        groups = zip(*(t.split(batch) for t in (tiles.voxels, tiles.samples, weights)), strict=True)
        rows = partial(functional.embedding, weight=vectors)
        sums = [parzen_density(rows(v), rows(s), w, width).movedim(2, 0) for v, s, w in groups]
        return torch.cat(sums, 1) + LEAST_DENSITY
