"""Gaussian mixtures on log intensities (Wels 2011, eqs. 5, 6 and 10)."""

from typing import Any, NamedTuple

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.precision import full_precision, without_shortcuts
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF
from brainseg_torch.nn.batches import bare_scans, checked_batch
from brainseg_torch.nn.likelihoods.mixture import Mixture
from brainseg_torch.nn.likelihoods.moments import moments


class MixtureFit(NamedTuple):
    """What `GaussianMixture` finds in a batch. J is K times its components.

    Attributes:
        log_density: (B, K, X, Y, Z) of each voxel under each class.
        residual, precision: (B, C, X, Y, Z) what `BiasField` takes.
        means, covariances: (B, J, C) and (B, J, C, C).
        weights: (B, K, J) the mixing weight of each Gaussian in each class.
    """

    log_density: Tensor
    residual: Tensor
    precision: Tensor
    means: Tensor
    covariances: Tensor
    weights: Tensor


class GaussianMixture(nn.Module):
    """Fits a Gaussian mixture to each class. The first class, CSF, is left out of the bias fit.

    Args:
        components: Gaussians per class.
        outlier_density: Added to every class, so that outliers do not affect the estimates.
        logarithmic: Whether the Gaussians are over log intensities.
    """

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

    def forward(self, scan: Tensor | Scan, posterior: Tensor, previous: Any = None) -> Any:
        """One M step, as a `MixtureFit`.

        Args:
            scan: The image (B, C, X, Y, Z), with a mean near 1 in the brain. EM gives a `Scan`
                instead, and no B, and gets the fitted `Mixture`.
            posterior: (B, K, X, Y, Z) each voxel's weight in each class, 0 outside the brain.
            previous: The last step's result. It gives the responsibilities of each class's
                components.
        """
        if isinstance(scan, Scan):
            return self._fit(scan, posterior, previous)
        image = checked_batch("scan", scan)
        posterior = checked_batch("posterior", posterior, image)
        scans, found = bare_scans(image.clamp_min(1e-6) if self.logarithmic else image), []
        with full_precision(), without_shortcuts():
            for item, (head, weights) in enumerate(zip(scans, posterior, strict=True)):
                last = previous and self._mixture(
                    previous.means[item], previous.covariances[item], previous.weights[item]
                )
                fit = self._fit(head, weights, last)
                maps = fit.log_density(head), *fit.residual(head, weights)
                found.append((*maps, fit.means, fit.covariances, fit.weights))
        return MixtureFit(*map(torch.stack, zip(*found, strict=True)))

    def _fit(self, scan: Scan, posterior: Tensor, previous: Mixture | None) -> Mixture:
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
        return self._mixture(means, covariances, weights / weights.sum(1, keepdim=True))

    def _mixture(self, means: Tensor, covariances: Tensor, weights: Tensor) -> Mixture:
        # Wels 2011, section 2.3: CSF is too far from Gaussian to inform the bias field.
        is_csf = torch.arange(len(means), device=means.device) // self.components == CSF
        anchors = 1 - is_csf.to(means) * (len(weights) > 1)
        return Mixture(means, covariances, weights, anchors, self.outlier_density, self.logarithmic)
