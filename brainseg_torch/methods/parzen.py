"""The adaptive, nonparametric Markov model of Awate 2006."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.scan import Estimate, Scan, most_probable
from brainseg_torch.nn.likelihoods.parzen import ParzenDensity, Windows, at_voxels
from brainseg_torch.nn.priors.resolve import resolve_prior


def _membership(posterior: Tensor, voxels: Tensor) -> Tensor:
    """A sharpened posterior stands in for the hard labels of eq. 16, and has a gradient."""
    return (8 * (at_voxels(posterior, voxels) + 1e-8).log()).softmax(0)


class ParzenClassifier(nn.Module):
    """Relabel voxels by their neighbourhood's density in each class, while the entropy falls.

    The prior gives the first labels. After that it acts with the strength `prior_strength` (the
    paper's v). The kernel is `width_factor` (its alpha) times the maximum-likelihood width. In a
    distance, a neighbour counts `neighbour_weight` times as much as the voxel itself.
    """

    def __init__(
        self,
        *,
        prior: nn.Module,
        samples: PositiveInt = 300,
        spread_mm: PositiveFloat = 15.0,
        width_factor: PositiveFloat = 3.0,
        prior_strength: NonNegativeFloat = 0.75,
        neighbour_weight: PositiveFloat = 0.25,
        iterations: PositiveInt = 4,
        tolerance: NonNegativeFloat = 1e-3,
    ) -> None:
        super().__init__()
        self.prior, self.prior_strength = prior, min(prior_strength, 1)
        self.density = ParzenDensity(
            samples=samples,
            spread_mm=spread_mm,
            width_factor=width_factor,
            neighbour_weight=neighbour_weight,
        )
        self.iterations, self.tolerance = iterations, tolerance

    def forward(self, scan: Scan) -> Estimate:
        posterior = atlas = scan.on_grid(resolve_prior(scan, self.prior(scan), unlabelled=False)[0])
        whole = self.density.windows(scan.corrected(), torch.default_generator)
        lattice, entropy = whole.on_lattice(), torch.inf

        def relabelled(windows: Windows, posterior: Tensor) -> tuple[Tensor, Tensor]:
            tiles = windows.tiles
            density = self.density.among(windows, _membership(posterior, tiles.samples))
            prior = (1 - self.prior_strength) / 4 + self.prior_strength * at_voxels(
                atlas, tiles.voxels
            )
            joint = density * prior  # Eq. 18.
            return tiles.placed(joint / joint.sum(0), scan.mask.shape), density

        voxels = lattice.tiles.voxels
        inside = scan.mask.flatten()[voxels]
        for _ in range(self.iterations - 1):
            membership = _membership(posterior, voxels)
            posterior, density = relabelled(lattice, posterior)
            surprise = -(membership * density.log()).sum(0)[inside].detach()
            last, entropy = entropy, float(surprise.mean()) / len(atlas)
            if last - entropy < self.tolerance:  # Eq. 12.
                break
        before, posterior = posterior, relabelled(whole, posterior)[0] * scan.mask
        old, new = (most_probable(at_voxels(each, voxels)) for each in (before, posterior))
        change = ((old != new) & inside).sum() / inside.sum().clamp_min(1)
        return Estimate(posterior, scan.mask, scan.log_bias, change)
