"""How far EM may overrule a prior that was trained on the same kind of scan."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from brainseg_torch.core.contracts import Spatial
from brainseg_torch.core.scan import Scan

LIKELIHOOD, NEIGHBOURS, OFFSET = range(3)  # The rows of the weights.
NOISE_RANGE = 0.2  # The `noisy` weights apply in full this far above the cohort's `noise_level`.
FAINTEST = -12.0  # The floor of a class's normalised log likelihood.


@dataclass(frozen=True)
class Evidence:
    """A corrected scan with EM's two terms (K, X, Y, Z), its noise variance (C,) and level."""

    scan: Scan
    log_prior: Tensor
    log_density: Tensor
    variance: Tensor
    noise_level: Tensor


class ClassWeights(nn.Module):
    """Per class: a weight on the likelihood, a weight on the spatial term, and an offset.

    A prior that was trained on the cohort has already seen the intensities and the neighbours. EM
    adds most on scans unlike that cohort. So there is one set of weights for scans as `clean` as
    the cohort's, and one for `noisy` scans. All start at 0, where the posterior equals the prior.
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
