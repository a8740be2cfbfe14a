"""The hidden Markov chain of Bricq 2008."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.nn.bias.residual import update_field
from brainseg_torch.nn.likelihoods.mixels import PURE, mixel_fractions
from brainseg_torch.nn.likelihoods.moments import gaussian_coefficients, moments, monomials
from brainseg_torch.nn.priors.resolve import resolve_prior
from brainseg_torch.nn.spatial.chain import MarkovChain
from brainseg_torch.nn.spatial.hilbert import hilbert_scan, unscanned


class HiddenMarkovChain(nn.Module):
    """EM on a Markov chain along a Hilbert curve, with the prior as a second sensor.

    A second chain, whose states are mixtures of two tissues in `fraction_steps` steps, then gives
    the partial volumes. The learned transitions between tissues are raised to the power
    `coupling`; the paper's is 1.
    """

    def __init__(
        self,
        *,
        likelihood: nn.Module,
        prior: nn.Module | None = None,
        bias: nn.Module | None = None,
        iterations: PositiveInt = 8,
        prior_weight: NonNegativeFloat = 1.0,
        coupling: PositiveFloat = 0.4,
        fraction_steps: PositiveInt = 5,
        fraction_iterations: PositiveInt = 2,
        sample_mm: PositiveFloat = 3.0,
    ) -> None:
        super().__init__()
        self.prior, self.likelihood, self.bias = prior, likelihood, bias
        self.iterations, self.prior_weight, self.sample_mm = iterations, prior_weight, sample_mm
        self.chain, self.fraction_chain = MarkovChain(coupling=coupling), MarkovChain()
        self.fraction_steps, self.fraction_iterations = fraction_steps, fraction_iterations

    def forward(self, scan: Scan) -> Estimate:
        order, sample = hilbert_scan(scan.mask), scan.subsampled(self.sample_mm)
        logits = None if self.prior is None else self.prior(scan)
        prior = scan.on_grid(resolve_prior(scan, logits, unlabelled=False)[0])
        sensor = self.prior_weight * prior.flatten(1)[:, order].log()
        log_bias, tissues = sample.on_grid(scan.log_bias) * (self.bias is not None), None
        sampled, chain, transition = sample.first_posterior(), sensor.softmax(0), None
        for _ in range(self.iterations):
            corrected = sample.corrected(log_bias)
            tissues = self.likelihood(corrected, sampled, tissues)  # Eqs. 23 and 24.
            density = tissues.log_density(scan.corrected(log_bias)).flatten(1)[:, order]
            before = chain
            chain, transition = self.chain.along(density + sensor, transition)
            posterior = unscanned(chain, order, scan.mask.shape)
            sampled = pick(posterior, sample.mask.shape)
            if self.bias is not None:  # Appendix B.
                log_bias = update_field(self.bias, corrected, log_bias, tissues, sampled)
        values = scan.corrected(log_bias).image.flatten(1)[:, order]
        fractions = unscanned(self._fractions(values, chain), order, scan.mask.shape)
        change = (chain - before).detach().abs().sum(0).mean() / 2
        return Estimate(posterior, scan.mask, log_bias, change, fractions)

    def _fractions(self, values: Tensor, tissues: Tensor) -> Tensor:
        """Section 3.3: fractions (3, N) along the chain, from its intensities and posterior."""
        steps = torch.arange(1, self.fraction_steps).to(values) / self.fraction_steps
        mixtures, transition = mixel_fractions(steps), None
        # A state needs its main tissue, or CSF/GM would pass for WM in FLAIR.
        allowed = ((mixtures >= 0.4).to(values) @ tissues + 0.01).log()
        pure = tissues * (tissues.roll(1, 1) * tissues.roll(-1, 1)) ** 2
        for _ in range(self.fraction_iterations):
            _, means, covariances = moments(values, pure)
            mixed = gaussian_coefficients(
                mixtures @ means, torch.tensordot(mixtures, covariances, 1)
            )
            logits = mixed @ monomials(values) + allowed
            states, transition = self.fraction_chain.along(logits, transition)
            pure = states[PURE]
        return mixtures.T @ states
