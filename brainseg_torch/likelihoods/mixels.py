"""Gaussian mixtures whose components are tied to what partial volume allows."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from brainseg_torch.errors import SettingsError
from brainseg_torch.likelihoods.mixture import Mixture
from brainseg_torch.likelihoods.moments import moments
from brainseg_torch.scan import Scan
from brainseg_torch.tissues import GM


def mixel_fractions(shares: Tensor) -> Tensor:
    """Tissue fractions (3 + 2 S, 3): the pure tissues, then CSF/GM and GM/WM at S shares."""
    pure = torch.eye(3, dtype=shares.dtype, device=shares.device)
    return torch.cat([pure, *(torch.lerp(pure[k], pure[k + 1], shares[:, None]) for k in (0, 1))])


class MixelLikelihood(nn.Module):
    """Each tissue is its pure Gaussian plus the mixed voxels in which it is the larger part.

    Free Gaussians let the widest class swallow the mixed voxels. Here the border between two
    tissues falls where a voxel is half of each. Signals mix linearly, so this is not in logs.
    """

    def __init__(
        self,
        *,
        mixed_share: Annotated[float, Field(gt=0, lt=1)] = 0.3,
        outlier_density: NonNegativeFloat = 1e-3,
        deep_grey: bool = True,
    ) -> None:
        super().__init__()
        self.mixed_share, self.outlier_density = mixed_share, outlier_density
        self.deep_grey = deep_grey

    def forward(self, scan: Scan, posterior: Tensor, previous: Mixture | None = None) -> Mixture:
        """One M step. The pure tissues place the mixed ones."""
        if len(posterior) != 3:
            raise SettingsError("The mixels likelihood needs three tissues. Use type: gaussian.")
        values = scan.image.flatten(1)
        if previous is None:
            sure = posterior.flatten(1) ** 4
            pure = torch.cat([sure, (sure[GM] * scan.deep_share().flatten())[None]])
        else:
            shared = previous.responsibilities(scan, posterior)
            pure = torch.cat([shared[:3], shared[-1:]])
        _, means, covariances = moments(values, pure)
        if previous is None:
            covariances = covariances / 2
        shares = torch.linspace(0.125, 0.875, 4, dtype=values.dtype, device=values.device)
        fractions = mixel_fractions(shares)
        is_pure = fractions.amax(1) == 1
        mixed = (fractions.T > 0.5) * ~is_pure * (self.mixed_share / 2)
        mixed = (mixed / (1 + self.mixed_share * (mixed > 0).sum(1, keepdim=True) / 4)).to(values)
        weights = mixed + fractions.T * is_pure * (1 - mixed.sum(1, keepdim=True))
        anchors = is_pure * (1 - fractions[:, 0])
        all_means = fractions @ means[:3]
        # Each mixel stands for a range of shares a quarter wide, which adds to its variance.
        step = (means[1:3] - means[:2]).repeat_interleave(4, 0) / 4
        smear = torch.nn.functional.pad(step[:, :, None] * step[:, None] / 12, (0, 0, 0, 0, 3, 0))
        all_covariances = torch.tensordot(fractions, covariances[:3], 1) + smear
        if self.deep_grey:  # Its own mean, but no wider than cortex, or it would swallow WM.
            all_means = torch.cat([all_means, means[3:]])
            all_covariances = torch.cat([all_covariances, covariances[GM][None]])
            weights, anchors = (torch.nn.functional.pad(t, (0, 1)) for t in (weights, anchors))
        return Mixture(
            all_means,
            all_covariances,
            weights,
            anchors,
            self.outlier_density,
            logarithmic=False,
            deep_grey=self.deep_grey,
        )
