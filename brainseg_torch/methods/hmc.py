"""The hidden Markov chain of Bricq 2008."""

from functools import partial

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.filters import in_chunks
from brainseg_torch.core.scan import Estimate, Scan, TissueModel
from brainseg_torch.nn.bias.residual import update_field
from brainseg_torch.nn.likelihoods.mixels import PURE, mixel_fractions
from brainseg_torch.nn.likelihoods.moments import gaussian_coefficients, moments, monomials
from brainseg_torch.nn.priors.resolve import resolve_prior
from brainseg_torch.nn.spatial.chain import MarkovChain
from brainseg_torch.nn.spatial.hilbert import hilbert_scan, scanned, unscanned

STRETCH, LEARNING_VOXELS = 256, 150_000
TRANSITION_ROUNDS = 3


def _stretches(chain: Tensor) -> Tensor:
    """Evenly spaced segments of a chain (K, N), which are enough to estimate its parameters."""
    stride = chain.shape[1] // LEARNING_VOXELS
    return chain if stride < 2 else chain.unfold(1, STRETCH, stride * STRETCH).flatten(1)


class HiddenMarkovChain(nn.Module):
    """EM on a Markov chain along a Hilbert curve, with the prior as a second observation.

    A second chain, whose states are mixtures of two tissues in `fraction_steps` steps, then gives
    the partial volumes. The learned transitions between tissues are raised to the power
    `coupling`; the paper's is 1. Tissues and bias are fitted on voxels `sample_mm` apart.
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
        logits = None if self.prior is None else self.prior(scan)
        prior = resolve_prior(scan, logits, unlabelled=False)[0]

        def evidence(part: Scan, tissues: TissueModel) -> Tensor:
            return tissues.log_density(part) + self.prior_weight * part.on_grid(prior).log()

        sample = scan.subsampled(self.sample_mm)
        order, posterior = hilbert_scan(sample.mask), sample.initial_posterior()
        log_bias = sample.on_grid(scan.log_bias) * (self.bias is not None)
        tissues, transition = None, None
        for _ in range(self.iterations):
            corrected = sample.corrected(log_bias)
            tissues = self.likelihood(corrected, posterior, tissues)  # Eqs. 23 and 24.
            along = scanned(evidence(corrected, tissues), order)
            chain, transition = self.chain.along(along, transition)
            before, posterior = posterior, unscanned(chain, order, sample.mask.shape)
            if self.bias is not None:  # Appendix B.
                log_bias = update_field(self.bias, corrected, log_bias, tissues, posterior)
        assert tissues is not None
        change = (posterior - before).detach().abs().sum() / (2 * len(order))
        order, corrected = hilbert_scan(scan.mask), scan.corrected(log_bias)
        along = scanned(evidence(corrected, tissues), order)
        for _ in range(TRANSITION_ROUNDS):
            transition = self.chain.along(_stretches(along), transition)[1]
        chain = self.chain.along(along, transition)[0]
        fractions = self._fractions(scanned(corrected.image, order), chain)
        posterior, fractions = (unscanned(v, order, scan.mask.shape) for v in (chain, fractions))
        return Estimate(posterior, scan.mask, log_bias, change, fractions)

    def _fractions(self, values: Tensor, tissues: Tensor) -> Tensor:
        """Section 3.3: fractions (3, N) along the chain, from its intensities and posterior."""
        steps = torch.arange(1, self.fraction_steps).to(values) / self.fraction_steps
        mixtures, transition = mixel_fractions(steps), None

        def evidence(mixed: Tensor, values: Tensor, tissues: Tensor) -> Tensor:
            # A state also needs its main tissue's posterior. In FLAIR, a CSF/GM mixture is as
            # bright as WM.
            return mixed @ monomials(values) + ((mixtures >= 0.4).to(values) @ tissues + 0.01).log()

        some = _stretches(values), _stretches(tissues)
        pure = some[1] * (some[1].roll(1, 1) * some[1].roll(-1, 1)) ** 2
        for left in reversed(range(self.fraction_iterations)):
            _, means, covariances = moments(some[0], pure)
            mixed = gaussian_coefficients(
                mixtures @ means, torch.tensordot(mixtures, covariances, 1)
            )
            logits = in_chunks(partial(evidence, mixed), *(some if left else (values, tissues)))
            states, transition = self.fraction_chain.along(logits, transition)
            pure = states[PURE]
        return mixtures.T @ states
