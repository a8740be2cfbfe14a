"""Gaussian mixtures on log intensities (Wels 2011, eqs. 5, 6 and 10)."""

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF
from brainseg_torch.nn.likelihoods.mixture import Mixture
from brainseg_torch.nn.likelihoods.moments import moments


class GaussianLikelihood(nn.Module):
    """`components` free Gaussians for each of any number of classes."""

    def __init__(
        self,
        *,
        components: PositiveInt = 1,
        outlier_density: NonNegativeFloat = 1e-3,
        logarithmic: bool = True,
    ) -> None:
        super().__init__()
        self.components, self.outlier_density = components, outlier_density
        self.logarithmic = logarithmic

    def forward(self, scan: Scan, posterior: Tensor, previous: Mixture | None = None) -> Mixture:
        """One M step."""
        values = (scan.image.log() if self.logarithmic else scan.image).flatten(1)
        classes, each = len(posterior), self.components
        member = torch.eye(classes, dtype=values.dtype, device=values.device)
        member = member.repeat_interleave(each, 1)
        if previous is None:
            counts, means, covariances = (
                part.repeat_interleave(each, 0) for part in moments(values, posterior.flatten(1))
            )
            fan = (torch.arange(each, device=values.device) - (each - 1) / 2).repeat(classes)
            means = means + fan[:, None] * covariances.diagonal(dim1=1, dim2=2).sqrt()
        else:
            counts, means, covariances = moments(values, previous.responsibilities(scan, posterior))
        weights = member * counts
        weights = weights / weights.sum(1, keepdim=True)
        # Wels 2011, section 2.3: CSF is too far from Gaussian to say anything about the field.
        anchors = 1 - member[CSF] * (classes > 1)
        return Mixture(means, covariances, weights, anchors, self.outlier_density, self.logarithmic)
