"""Update the bias field from the residuals of the tissue model."""

import torch
from torch import Tensor

from brainseg_torch.core.contracts import BiasModel
from brainseg_torch.core.scan import Scan, TissueModel
from brainseg_torch.core.tissues import GM
from brainseg_torch.nn.likelihoods.mixture import Mixture
from brainseg_torch.nn.likelihoods.moments import moments

LARGEST_LOG_BIAS = 2.5


def update_field(
    model: BiasModel, corrected: Scan, log_bias: Tensor, tissues: TissueModel, posterior: Tensor
) -> Tensor:
    """Refit the log bias field (C, X, Y, Z) that `corrected` was divided by. Its mean stays 0."""
    if isinstance(tissues, Mixture):
        residual, precision = tissues.residual(corrected, posterior)
    else:  # Yi 2009, eq. 4: compare each voxel with its expected intensity.
        means = moments(corrected.image.flatten(1), posterior.flatten(1))[1]
        expected = torch.tensordot(means.T, posterior, 1) + 1e-6
        residual = (corrected.image / expected - 1).clamp(-0.3, 0.3)
        precision = expected**2 * (posterior[GM:] ** 4).sum(0)
    field = model(log_bias + residual, precision, corrected.spacing_mm)
    mean = (field * corrected.mask).sum((1, 2, 3), keepdim=True) / (corrected.mask.sum() + 1e-6)
    return (field - mean).clamp(-LARGEST_LOG_BIAS, LARGEST_LOG_BIAS)
