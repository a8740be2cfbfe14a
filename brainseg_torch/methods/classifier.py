"""Methods whose labels come straight from a classifier, such as the forest of Yi 2009."""

from torch import nn

from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.nn.priors.resolve import resolve_prior


class Classifier(nn.Module):
    """The prior's probabilities are the posterior, and the initial fit's field is the bias.

    The likelihood and the neighbours enter through the prior's features. With `unlabelled`, the
    prior may give voxels to the background.
    """

    def __init__(self, *, prior: nn.Module, unlabelled: bool = False) -> None:
        super().__init__()
        self.prior, self.unlabelled = prior, unlabelled

    def forward(self, scan: Scan) -> Estimate:
        posterior, mask = resolve_prior(scan, self.prior(scan), unlabelled=self.unlabelled)
        return Estimate(scan.on_grid(posterior) * mask, mask, scan.log_bias)
