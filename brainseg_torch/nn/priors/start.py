"""The initial posterior of EM when it has no prior."""

import torch
from torch import Tensor

from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import TISSUES, prior_tissues
from brainseg_torch.nn.likelihoods.moments import moments

FIRST_CENTRES = (0.4, 1.3)  # The range of CSF to WM in a T1-weighted scan.
ROUNDS, SHARPNESS = 15, 200


def start_without_prior(scan: Scan, classes: int) -> Tensor:
    """A posterior (K, X, Y, Z): the tissue prior for three tissues, and otherwise soft k-means."""
    if classes == len(TISSUES):
        return prior_tissues(scan.tissue_prior)
    values, mask = scan.corrected().image.flatten(1), scan.mask.flatten()
    centres = torch.linspace(*FIRST_CENTRES, classes).to(values)[:, None].expand(-1, len(values))
    for _ in range(ROUNDS):
        nearest = (-SHARPNESS * (values - centres[..., None]).square().sum(1)).softmax(0)
        centres = moments(values, nearest * mask)[1]
    return nearest.unflatten(1, scan.mask.shape)
