"""The adaptive, nonparametric Markov model of Awate 2006."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.nn.likelihoods.parzen import (
    Tiles,
    draw_tiles,
    likeliest_width,
    neighbourhoods,
    parzen_density,
)
from brainseg_torch.nn.priors.resolve import resolve_prior


class ParzenClassifier(nn.Module):
    """Relabel voxels by their neighbourhood's density in each class, while the entropy falls.

    The prior gives the first labels. After that it acts with the strength `prior_share` (the
    paper's v). The kernel is `width_factor` (its alpha) times the likeliest width. In a
    distance, a neighbour counts `neighbour_weight` times as much as the voxel itself.
    """

    def __init__(
        self,
        *,
        prior: nn.Module,
        samples: PositiveInt = 300,
        spread_mm: PositiveFloat = 15.0,
        width_factor: PositiveFloat = 3.0,
        prior_share: NonNegativeFloat = 0.75,
        neighbour_weight: PositiveFloat = 0.25,
        iterations: PositiveInt = 4,
        tolerance: NonNegativeFloat = 1e-3,
    ) -> None:
        super().__init__()
        self.prior, self.samples, self.spread_mm = prior, samples, spread_mm
        self.width_factor, self.prior_share = width_factor, min(prior_share, 1)
        self.neighbour_weight = neighbour_weight
        self.iterations, self.tolerance = iterations, tolerance

    def forward(self, scan: Scan) -> Estimate:
        inside = scan.mask.flatten()
        atlas = resolve_prior(scan, self.prior(scan), unlabelled=False)[0]
        posterior = scan.on_grid(atlas).flatten(1).T
        prior = (1 - self.prior_share) / 4 + self.prior_share * posterior  # Eq. 18.
        vectors = neighbourhoods(scan.corrected(), self.neighbour_weight)
        tiles = draw_tiles(scan, self.samples, self.spread_mm, torch.default_generator)
        width = self.width_factor * self._width(vectors.detach(), tiles)
        entropy = torch.inf
        for _ in range(self.iterations):
            # A sharpened posterior stands in for the hard labels of eq. 16, and has a gradient.
            membership = (8 * (posterior + 1e-8).log()).softmax(1)
            density = self._densities(vectors, tiles, membership, width)
            before, posterior = posterior, density * prior / (density * prior).sum(1, keepdim=True)
            last, entropy = entropy, -float((membership * density.log())[inside].detach().mean())
            if last - entropy < self.tolerance:  # Eq. 12.
                break
        change = (posterior.argmax(1) != before.argmax(1))[inside].float().mean()
        posterior = posterior.T.contiguous().unflatten(1, scan.mask.shape) * scan.mask
        return Estimate(posterior, scan.mask, scan.log_bias, change)

    def _width(self, vectors: Tensor, tiles: Tiles) -> Tensor:
        fullest = tiles.valid.sum(1).argsort(descending=True, stable=True)[
            : len(tiles.valid) // 3 + 1
        ]
        some = fullest[:: len(fullest) // 50 + 1]
        return likeliest_width(vectors[tiles.voxels[some, ::17]], vectors[tiles.samples[some]])

    def _densities(
        self, vectors: Tensor, tiles: Tiles, membership: Tensor, width: Tensor
    ) -> Tensor:
        weights = membership[tiles.samples] * tiles.valid[..., None]
        weights = weights / (weights.sum(1, keepdim=True) + 2)
        batch = 2 if vectors.is_cpu else 256
        groups = zip(*(t.split(batch) for t in (tiles.voxels, tiles.samples, weights)), strict=True)
        sums = torch.cat([parzen_density(vectors[v], vectors[s], w, width) for v, s, w in groups])
        density = torch.zeros_like(membership).index_copy(
            0, tiles.voxels.flatten(), sums.flatten(0, 1)
        )
        return density + 1e-25
