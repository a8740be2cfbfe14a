"""DMC-EM (Wels 2011), and HMRF-EM, which is the same loop with a weaker prior."""

from dataclasses import dataclass, replace

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Estimate, Scan, TissueModel
from brainseg_torch.core.tissues import merge_sketch
from brainseg_torch.nn.bias.residual import update_field
from brainseg_torch.nn.likelihoods.mixture import Mixture
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.priors.resolve import resolve_prior


@dataclass(frozen=True)
class Fit:
    """The parameters that EM found, with its posterior on the sampled voxels."""

    tissues: TissueModel
    log_bias: Tensor
    posterior: Tensor
    change: Tensor


def _noise_variance(scan: Scan, posterior: Tensor) -> Tensor:
    """The variance (C,) within the last two classes. CSF, the first, is too mixed to tell."""
    sure = posterior[-2:].flatten(1).square().square()
    counts, _, covariances = moments(scan.image.flatten(1), sure)
    return (counts / counts.sum()) @ covariances.diagonal(dim1=1, dim2=2)


def _need_for_prior(sample: Scan, usual_contrast: float) -> Tensor:
    variance = _noise_variance(sample.corrected(), sample.first_posterior())
    contrast = (sample.levels.diff(dim=0).square() / variance).sum(1).min().sqrt()
    return ((usual_contrast / contrast) ** 4).clamp(0.05, 1.25)


def _start(sample: Scan, classes: int) -> Tensor:
    """A first posterior without a prior: the sketch for three tissues, and otherwise k-means."""
    if classes == 3:
        return merge_sketch(sample.sketch)[1:]
    values, mask = sample.corrected().image.flatten(1), sample.mask.flatten()
    centres = torch.linspace(0.4, 1.3, classes).to(values)[:, None].expand(-1, len(values))
    for _ in range(15):
        nearest = (-200 * (values - centres[..., None]).square().sum(1)).softmax(0)
        centres = moments(values, nearest * mask)[1]
    return nearest.unflatten(1, sample.mask.shape)


class ExpectationMaximisation(nn.Module):
    """Fit tissues and bias to voxels `sample_mm` apart, then label the full grid once.

    The three terms are weighted by `prior_weight`, 1 and the spatial term's own weight, each
    times a gain that fine-tuning learns. `prior_floor` is added to the prior's probabilities, so
    that it rules nothing out. With `unlabelled`, the prior may give voxels to the background.

    A prior that has seen the intensities counts them a second time, which harms most where they
    are clear. With `prior_contrast`, its weight holds when the closest two tissues lie that many
    standard deviations apart, and falls or rises from there.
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
        prior_contrast: PositiveFloat | None = None,
    ) -> None:
        super().__init__()
        self.prior, self.likelihood, self.spatial, self.bias = prior, likelihood, spatial, bias
        self.iterations, self.sample_mm, self.tolerance = iterations, sample_mm, tolerance
        self.prior_weight, self.prior_floor, self.unlabelled = prior_weight, prior_floor, unlabelled
        self.prior_contrast = prior_contrast
        self.log_gains = nn.Parameter(torch.zeros(2))  # Of the prior and of the likelihood.

    def forward(self, scan: Scan) -> Estimate:
        logits = None if self.prior is None else self.prior(scan)
        return self.given(scan, logits, unlabelled=self.unlabelled)

    def given(self, scan: Scan, logits: Tensor | None, *, unlabelled: bool) -> Estimate:
        """Run EM under a prior that has already been evaluated."""
        prior, mask = resolve_prior(scan, logits, unlabelled=unlabelled)
        scan = replace(scan, mask=mask)
        sample = scan.subsampled(self.sample_mm)
        is_fine = prior.shape[1:] == mask.shape
        sampled = pick(prior, sample.mask.shape) if is_fine else sample.on_grid(prior)
        start = _start(sample, len(prior)) if logits is None else sampled
        need = 1 if self.prior_contrast is None else _need_for_prior(sample, self.prior_contrast)
        fit = self.fit(sample, need * self.log_prior(sampled), start * sample.mask)
        variance = _noise_variance(sample.corrected(fit.log_bias), fit.posterior)

        def label(part: Scan) -> Tensor:
            log_prior = need * self.log_prior(part.on_grid(prior))
            return self._expect(part.corrected(fit.log_bias), log_prior, fit.tissues, variance)

        # Only our own parts are known to look no further than a few voxels.
        reach = 0 if self.spatial is None else getattr(self.spatial, "reach_voxels", None)
        is_local = reach is not None and isinstance(fit.tissues, Mixture)
        posterior = scan.by_slab(label, reach or 0) if is_local else label(scan)
        return Estimate(posterior, mask, fit.log_bias, fit.change)

    def log_prior(self, prior: Tensor) -> Tensor:
        return (prior + self.prior_floor).log_() * (self.prior_weight * self.log_gains[0].exp())

    def fit(self, sample: Scan, log_prior: Tensor, posterior: Tensor) -> Fit:
        """Algorithm 1, from a first posterior."""
        log_bias = sample.on_grid(sample.log_bias) * (self.bias is not None)
        tissues, corrected = None, sample.corrected(log_bias)
        for _ in range(self.iterations):
            tissues = self.likelihood(corrected, posterior, tissues)
            before, variance = posterior, _noise_variance(corrected, posterior)
            posterior = self._expect(corrected, log_prior, tissues, variance)
            if self.bias is not None:
                log_bias = update_field(self.bias, corrected, log_bias, tissues, posterior)
                corrected = sample.corrected(log_bias)
            change = (posterior - before).detach().abs().sum() / (2 * sample.mask.sum() + 1e-6)
            # On a GPU, waiting for this number costs more than the remaining rounds.
            if change.is_cpu and not posterior.requires_grad and change < self.tolerance:
                break
        assert tissues is not None
        return Fit(tissues, log_bias, posterior, change)

    def _expect(
        self, scan: Scan, log_prior: Tensor, tissues: TissueModel, variance: Tensor
    ) -> Tensor:
        logits = torch.addcmul(log_prior, tissues.log_density(scan), self.log_gains[1].exp())
        if self.spatial is None:
            return logits.softmax(0) * scan.mask
        return self.spatial(logits, scan, variance)
