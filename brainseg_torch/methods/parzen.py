"""The adaptive, nonparametric Markov model of Awate 2006."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import nn

from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.nn.likelihoods.parzen import ParzenDensity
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
        self.prior, self.prior_share = prior, min(prior_share, 1)
        self.density = ParzenDensity(
            samples=samples,
            spread_mm=spread_mm,
            width_factor=width_factor,
            neighbour_weight=neighbour_weight,
        )
        self.iterations, self.tolerance = iterations, tolerance

    def forward(self, scan: Scan) -> Estimate:
        inside = scan.mask.flatten()
        atlas = resolve_prior(scan, self.prior(scan), unlabelled=False)[0]
        posterior = scan.on_grid(atlas).flatten(1).T
        prior = (1 - self.prior_share) / 4 + self.prior_share * posterior  # Eq. 18.
        windows = self.density.windows(scan.corrected(), torch.default_generator)
        entropy = torch.inf
        for _ in range(self.iterations):
            # A sharpened posterior stands in for the hard labels of eq. 16, and has a gradient.
            membership = (8 * (posterior + 1e-8).log()).softmax(1)
            density = self.density.among(windows, membership)
            before, posterior = posterior, density * prior / (density * prior).sum(1, keepdim=True)
            last, entropy = entropy, -float((membership * density.log())[inside].detach().mean())
            if last - entropy < self.tolerance:  # Eq. 12.
                break
        change = (posterior.argmax(1) != before.argmax(1))[inside].float().mean()
        posterior = posterior.T.contiguous().unflatten(1, scan.mask.shape) * scan.mask
        return Estimate(posterior, scan.mask, scan.log_bias, change)
