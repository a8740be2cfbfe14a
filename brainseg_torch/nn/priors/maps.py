"""Priors that read a map which the scan already carries."""

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from brainseg_torch.core.filters import resize
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import PRIOR_CLASSES, TISSUES, merge_prior_classes


class AtlasPrior(nn.Module):
    """The aligned atlas, plus a `floor` that weakens it (Awate 2006, eq. 18)."""

    def __init__(self, *, floor: NonNegativeFloat = 0.0) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, scan: Scan) -> Tensor:
        return (scan.atlas + self.floor + 1e-4).log()


class TissuePrior(nn.Module):
    """The scan's tissue prior: the model's coarse tissue probabilities, at 2 mm."""

    def forward(self, scan: Scan) -> Tensor:
        return (merge_prior_classes(scan.tissue_prior) + 1e-4).log()


class TunedTissuePrior(TissuePrior):
    """The tissue prior, plus log odds from each of its classes to each tissue, for fine-tuning.

    They start at 0. A labelling protocol that counts sulcal CSF as GM, say, raises one of them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_gains = nn.Parameter(torch.zeros(1 + len(TISSUES), len(PRIOR_CLASSES)))

    def forward(self, scan: Scan) -> Tensor:
        return super().forward(scan) + torch.tensordot(self.log_gains, scan.tissue_prior, 1)


class FractionPrior(TunedTissuePrior):
    """The prior network's tissue fractions at 1 mm, with the same log odds for fine-tuning.

    A scan that has none, such as one that was built by hand, falls back on its tissue prior.
    """

    def forward(self, scan: Scan) -> Tensor:
        if scan.prior_fractions is None:
            return super().forward(scan)
        logits, gains = (scan.prior_fractions + 1e-5).log_(), self.log_gains
        if gains.is_cpu and not torch.is_grad_enabled() and not gains.any():
            return logits
        return resize(torch.tensordot(gains, scan.tissue_prior, 1), logits.shape[1:]).add_(logits)
