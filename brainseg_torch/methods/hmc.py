"""The hidden Markov chain of Bricq 2008."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.nn.bias.residual import update_field
from brainseg_torch.nn.likelihoods.mixels import mixel_fractions
from brainseg_torch.nn.likelihoods.moments import gaussian_coefficients, moments, monomials
from brainseg_torch.nn.priors.resolve import resolve_prior
from brainseg_torch.nn.spatial.chain import forward_backward
from brainseg_torch.nn.spatial.hilbert import hilbert_scan


def _sticky(states: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The first transition matrix and initial distribution (eqs. 25 and 26)."""
    eye = torch.eye(states, dtype=like.dtype, device=like.device)
    return 0.75 * eye + (1 - eye) / (4 * (states - 1)), eye.mean(0)


def _reestimated(counts: Tensor, power: float = 1) -> Tensor:
    """Eq. 21. The added counts keep every transition possible."""
    counts = (counts + 1e-5 * counts.sum()) ** power
    return counts / counts.sum(1, keepdim=True)


def _unscanned(chain: Tensor, order: Tensor, mask: Tensor) -> Tensor:
    empty = chain.new_zeros(len(chain), mask.numel())
    return empty.index_copy(1, order, chain).unflatten(1, mask.shape)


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
        self.coupling = coupling
        self.fraction_steps, self.fraction_iterations = fraction_steps, fraction_iterations

    def forward(self, scan: Scan) -> Estimate:
        order, sample = hilbert_scan(scan.mask), scan.subsampled(self.sample_mm)
        logits = None if self.prior is None else self.prior(scan)
        prior = scan.on_grid(resolve_prior(scan, logits, unlabelled=False)[0])
        sensor = self.prior_weight * prior.flatten(1)[:, order].log()
        transition, initial = _sticky(len(prior), prior)
        log_bias, tissues = sample.on_grid(scan.log_bias) * (self.bias is not None), None
        sampled, chain = sample.first_posterior(), sensor.softmax(0)
        for _ in range(self.iterations):
            corrected = sample.corrected(log_bias)
            tissues = self.likelihood(corrected, sampled, tissues)  # Eqs. 23 and 24.
            density = tissues.log_density(scan.corrected(log_bias)).flatten(1)[:, order]
            before = chain
            chain, counts = forward_backward(density + sensor, transition, initial)
            transition = _reestimated(counts, self.coupling)
            posterior = _unscanned(chain, order, scan.mask)
            sampled = pick(posterior, sample.mask.shape)
            if self.bias is not None:  # Appendix B.
                log_bias = update_field(self.bias, corrected, log_bias, tissues, sampled)
        values = scan.corrected(log_bias).image.flatten(1)[:, order]
        fractions = _unscanned(self._fractions(values, chain), order, scan.mask)
        change = (chain - before).detach().abs().sum(0).mean() / 2
        return Estimate(posterior, scan.mask, log_bias, change, fractions)

    def _fractions(self, values: Tensor, tissues: Tensor) -> Tensor:
        """Section 3.3: fractions (3, N) along the chain, from its intensities and posterior."""
        steps = torch.arange(1, self.fraction_steps).to(values) / self.fraction_steps
        mixtures = mixel_fractions(steps)
        transition, initial = _sticky(len(mixtures), values)
        # A state needs its main tissue, or CSF/GM would pass for WM in FLAIR.
        allowed = ((mixtures >= 0.4).to(values) @ tissues + 0.01).log()
        pure = tissues * (tissues.roll(1, 1) * tissues.roll(-1, 1)) ** 2
        for _ in range(self.fraction_iterations):
            _, means, covariances = moments(values, pure)
            mixed = gaussian_coefficients(
                mixtures @ means, torch.tensordot(mixtures, covariances, 1)
            )
            states, counts = forward_backward(
                mixed @ monomials(values) + allowed, transition, initial
            )
            transition, pure = _reestimated(counts), states[:3]
        return mixtures.T @ states
