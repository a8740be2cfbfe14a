"""How far EM may overrule a prior that was trained on the same kind of scan."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from brainseg_torch.core.contracts import Spatial
from brainseg_torch.core.scan import Scan

LIKELIHOOD, NEIGHBOURS, OFFSET = range(3)  # The rows of the weights.
NOISE_RANGE = 0.2  # From the cohort's `noise_level` to where the `noisy` weights hold in full.
FAINTEST = -12.0  # The most that a voxel's intensity can say against a class.


@dataclass(frozen=True)
class Evidence:
    """What labels a corrected scan: two terms (K, X, Y, Z), its noise (C,) and its noise level."""

    scan: Scan
    log_prior: Tensor
    log_density: Tensor
    variance: Tensor
    noise_level: Tensor


class ClassWeights(nn.Module):
    """Per class, the weight of the likelihood, the share of the neighbours' say, and an offset.

    Such a prior has read the intensities and the neighbours already, and EM has most to add on
    scans that are unlike its cohort. So there are weights for scans as `clean` as those, and for
    `noisy` ones. All start at 0, where the posterior is the prior.
    """

    usual_noise_level: Tensor

    def __init__(self, *, n_classes: int) -> None:
        super().__init__()
        self.clean = nn.Parameter(torch.zeros(3, n_classes))
        self.noisy = nn.Parameter(torch.zeros(3, n_classes))
        self.register_buffer("usual_noise_level", torch.zeros(()))

    def forward(self, evidence: Evidence, spatial: Spatial | None) -> Tensor:
        """The posterior (K, X, Y, Z)."""
        noisiness = ((evidence.noise_level - self.usual_noise_level) / NOISE_RANGE).clamp(0, 1)
        weights = _bounded(self.clean.lerp(self.noisy, noisiness))[..., None, None, None]
        likelihood = evidence.log_density.log_softmax(0).clamp_min(FAINTEST)
        logits = torch.addcmul(
            evidence.log_prior + weights[OFFSET], likelihood, weights[LIKELIHOOD]
        )
        posterior = logits.softmax(0)
        if spatial is not None:
            smoothed = spatial(logits, evidence.scan, evidence.variance)
            posterior = posterior.lerp(smoothed, weights[NEIGHBOURS])
            posterior = posterior / posterior.sum(0).clamp_min(1e-12)
        return posterior * evidence.scan.mask

    @torch.no_grad()
    def project(self) -> None:
        """After a step, put the weights back in their range, where they still get a gradient."""
        for weights in (self.clean, self.noisy):
            weights.copy_(_bounded(weights))


def _bounded(weights: Tensor) -> Tensor:
    likelihood, neighbours, offset = weights
    return torch.stack([likelihood.clamp_min(0), neighbours.clamp(0, 1), offset])
