"""DMC-EM (Wels 2011), and HMRF-EM, which is the same loop with a weaker prior."""

from dataclasses import dataclass, replace

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.contracts import (
    BiasModel,
    Likelihood,
    Local,
    LocalWeight,
    Prior,
    Spatial,
    Unmixing,
)
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.precision import may_take_shortcuts
from brainseg_torch.core.scan import Estimate, Scan, TissueModel
from brainseg_torch.core.threads import threads_for
from brainseg_torch.nn.bias.residual import update_field
from brainseg_torch.nn.likelihoods.noise import noise_level, noise_variance
from brainseg_torch.nn.priors.resolve import resolve_prior
from brainseg_torch.nn.priors.start import start_without_prior
from brainseg_torch.nn.weights import ClassWeights, Evidence

PRIOR, LIKELIHOOD = range(2)  # The entries of `log_gains`.


@dataclass(frozen=True)
class Fit:
    """The parameters that EM found, with its posterior on the sampled voxels."""

    tissues: TissueModel
    log_bias: Tensor
    posterior: Tensor
    change: Tensor


@dataclass(frozen=True)
class FittedScan:
    """A scan with its `prior` (K, ...), the prior's `weight`, EM's `fit` and its noise (C,)."""

    scan: Scan
    prior: Tensor
    weight: Tensor
    fit: Fit
    variance: Tensor

    def crop(self, box: Box) -> "FittedScan":
        """The same fit, cropped to a box for labelling."""

        def cut(values: Tensor) -> Tensor:
            return resize(values, self.scan.mask.shape, box) if values.ndim else values

        fit = replace(self.fit, log_bias=cut(self.fit.log_bias))
        return FittedScan(
            self.scan.crop(box), cut(self.prior), cut(self.weight), fit, self.variance
        )


class ExpectationMaximisation(nn.Module):
    """Fit tissues and bias to voxels `sample_mm` apart, then label the full grid once.

    The three terms are weighted by `prior_weight`, 1 and the spatial term's own weight, each
    times a gain that fine-tuning learns. `prior_floor` is added to the prior's probabilities, so
    that it rules nothing out. With `unlabelled`, the prior may give voxels to the background.

    `local_weight` scales the prior's weight at each voxel. With `weights`, training decides per
    class how much the likelihood and the neighbours count in the last labelling. `unmixing` gives
    partial volume fractions under the prior.
    """

    def __init__(
        self,
        *,
        likelihood: nn.Module,
        prior: nn.Module | None = None,
        spatial: nn.Module | None = None,
        bias: nn.Module | None = None,
        iterations: PositiveInt = 8,
        sample_mm: PositiveFloat = 3.0,
        tolerance: NonNegativeFloat = 1e-3,
        prior_weight: NonNegativeFloat = 1.0,
        prior_floor: PositiveFloat = 0.01,
        unlabelled: bool = False,
        local_weight: nn.Module | None = None,
        weights: ClassWeights | None = None,
        unmixing: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.prior: Prior | None = prior
        self.likelihood: Likelihood = likelihood
        self.spatial: Spatial | None = spatial
        self.bias: BiasModel | None = bias
        self.iterations, self.sample_mm, self.tolerance = iterations, sample_mm, tolerance
        self.prior_weight, self.prior_floor, self.unlabelled = prior_weight, prior_floor, unlabelled
        self.local_weight: LocalWeight | None = local_weight
        self.weights = weights
        self.unmixing: Unmixing | None = unmixing
        self.log_gains = nn.Parameter(torch.zeros(2))

    def fit(self, sample: Scan, log_prior: Tensor, posterior: Tensor) -> Fit:
        """Algorithm 1. It is given a first posterior and no parameters, so it enters at step 3."""
        with threads_for(sample.mask):
            return self._iterate(sample, log_prior, posterior)

    def _iterate(self, sample: Scan, log_prior: Tensor, posterior: Tensor) -> Fit:
        log_bias = sample.on_grid(sample.log_bias) * (self.bias is not None)
        tissues, corrected = None, sample.corrected(log_bias)
        for _ in range(self.iterations):
            # Step 3, eqs. 5 and 6: each class's mean and covariance, in corrected intensities.
            tissues = self.likelihood(corrected, posterior, tissues)
            before, variance = posterior, noise_variance(corrected.image, posterior)
            # Steps 1 and 2, eqs. 3 and 4: the labels and their posterior.
            posterior = self.expect(corrected, log_prior, tissues, variance)
            # Step 4, eqs. 14 to 16: the field that explains the residuals.
            if self.bias is not None:
                log_bias = update_field(self.bias, corrected, log_bias, tissues, posterior)
                corrected = sample.corrected(log_bias)
            change = (posterior - before).detach().abs().sum() / (2 * sample.mask.sum() + 1e-6)
            # On a GPU, waiting for this number costs more than the remaining rounds.
            if change.is_cpu and may_take_shortcuts(posterior) and change < self.tolerance:
                break
        assert tissues is not None
        return Fit(tissues, log_bias, posterior, change)

    def expect(
        self, scan: Scan, log_prior: Tensor, tissues: TissueModel, variance: Tensor
    ) -> Tensor:
        """The posterior (K, X, Y, Z): prior (eq. 17), likelihood (10) and neighbours (19)."""
        gain = self.log_gains[LIKELIHOOD].exp()
        logits = torch.addcmul(log_prior, tissues.log_density(scan), gain)
        if self.spatial is None:
            return logits.softmax(0) * scan.mask
        return self.spatial(logits, scan, variance)

    def log_prior(self, prior: Tensor) -> Tensor:
        """The weighted log of probabilities (K, ...)."""
        weight = self.prior_weight * self.log_gains[PRIOR].exp()
        return (prior + self.prior_floor).log_() * weight

    def forward(self, scan: Scan) -> Estimate:
        logits = None if self.prior is None else self.prior(scan)
        return self.fit_with_prior(scan, logits, unlabelled=self.unlabelled)

    def fit_with_prior(self, scan: Scan, logits: Tensor | None, *, unlabelled: bool) -> Estimate:
        """Run EM under a prior that has already been evaluated."""
        fitted = self.fit_scan(scan, logits, unlabelled=unlabelled)
        estimate = self.label(fitted)
        if logits is None or self.unmixing is None:
            return estimate
        fractions = self.unmixing(fitted.scan, estimate.log_bias, fitted.prior, estimate.posterior)
        return replace(estimate, fractions=fractions)

    def label(self, fitted: FittedScan) -> Estimate:
        """One E step on the full grid."""
        scan, fit = fitted.scan, fitted.fit
        noise = None if self.weights is None else noise_level(scan)

        def posterior_of(part: Scan) -> Tensor:
            if self.weights is not None and noise is not None:
                return self.weights(self.evidence(fitted, part, noise), self.spatial)
            log_prior = self._weighted(part, fitted.weight, part.on_grid(fitted.prior))
            corrected = part.corrected(fit.log_bias)
            return self.expect(corrected, log_prior, fit.tissues, fitted.variance)

        reach = _reach_voxels(fit.tissues, self.spatial)
        posterior = posterior_of(scan) if reach is None else scan.by_slab(posterior_of, reach)
        return Estimate(posterior, scan.mask, fit.log_bias, fit.change)

    def fit_scan(self, scan: Scan, logits: Tensor | None, *, unlabelled: bool) -> FittedScan:
        """`fit` to a subsample of the voxels that the prior does not give to the background."""
        prior, mask = resolve_prior(scan, logits, unlabelled=unlabelled)
        scan = replace(scan, mask=mask)
        sample = scan.subsampled(self.sample_mm)
        is_fine = prior.shape[1:] == mask.shape
        sampled = pick(prior, sample.mask.shape) if is_fine else sample.on_grid(prior)
        start = start_without_prior(sample, len(prior)) if logits is None else sampled
        weight = self.local_weight(scan, sample) if self.local_weight else prior.new_ones(())
        fit = self.fit(sample, self._weighted(sample, weight, sampled), start * sample.mask)
        variance = noise_variance(sample.corrected(fit.log_bias).image, fit.posterior)
        return FittedScan(scan, prior, weight, fit, variance)

    def evidence(self, fitted: FittedScan, part: Scan, noise: Tensor) -> Evidence:
        """The terms that `weights` weighs, in the scan or in a slab of it."""
        corrected = part.corrected(fitted.fit.log_bias)
        log_prior = self._weighted(part, fitted.weight, part.on_grid(fitted.prior))
        log_density = fitted.fit.tissues.log_density(corrected) * self.log_gains[LIKELIHOOD].exp()
        return Evidence(corrected, log_prior, log_density, fitted.variance, noise)

    def _weighted(self, scan: Scan, weight: Tensor, prior: Tensor) -> Tensor:
        return (scan.on_grid(weight) if weight.ndim else weight) * self.log_prior(prior)


def _reach_voxels(*terms: object) -> int | None:
    """The terms' combined reach in voxels, or None if one of them does not state its own."""
    reaches = [term.reach_voxels for term in terms if isinstance(term, Local)]
    return sum(reaches) if len(reaches) == sum(term is not None for term in terms) else None
