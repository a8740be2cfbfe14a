"""Gaussian mixtures with partial volume classes ("mixels") tied to the pure tissues."""

from dataclasses import replace
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor, nn
from torch.nn.functional import pad

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.scan import Scan, TissueModel
from brainseg_torch.core.tissues import CSF, DARKEST, GM, TISSUES, WM
from brainseg_torch.nn.likelihoods.mixture import Mixture
from brainseg_torch.nn.likelihoods.moments import moments

TAIL_FRACTION, TAIL_WIDTH = 0.02, 3
NOISE_IN_CSF = 1.5  # The variance of pure CSF over that of WM.
PALE = 0.2  # Deep grey contrast is 1 from this fraction of the way from cortex to WM.
FRACTIONS = 4  # The partial volume components at each of CSF/GM and GM/WM.
# The components in order: pure tissues, CSF/GM, GM/WM, wide tails, and copies ("twins") of GM's
# components for deep grey matter.
PURE = slice(0, len(TISSUES))
MIXED = slice(PURE.stop, PURE.stop + 2 * FRACTIONS)
GM_WITH_SOME_WM = slice(MIXED.start + FRACTIONS, MIXED.start + FRACTIONS + FRACTIONS // 2)
TWINS = FRACTIONS // 2 + 1
COMPONENTS = MIXED.stop + len(TISSUES) + TWINS
DEEP = slice(-1, None)  # Pure deep grey comes last, of the components and of the fitted means.


def mixel_fractions(fractions: Tensor) -> Tensor:
    """Tissue fractions (3 + 2 S, 3): the pure tissues, then CSF/GM and GM/WM at S fractions."""
    pure = torch.eye(3, dtype=fractions.dtype, device=fractions.device)
    return torch.cat(
        [pure, *(torch.lerp(pure[k], pure[k + 1], fractions[:, None]) for k in (CSF, GM))]
    )


def _greyness(scan: Scan, in_ventricle: Tensor, means: Tensor) -> Tensor:
    """How much the ventricles look like GM: above 0 if most of their voxels are nearer GM than CSF.

    That happens in some PD scans, where dark vessels and membranes pull the CSF mean down.
    """
    weight = (in_ventricle * scan.mask).flatten()
    step = means[GM] - means[CSF]
    towards_grey = step @ (scan.image.flatten(1) - means[CSF, :, None]) / (step @ step + 1e-9)
    fraction = (10 * towards_grey - 5).sigmoid() @ weight / (weight.sum() + 1e-6)
    return (4 * fraction - 2).clamp(0, 1)


def _purer_csf(means: Tensor, covariances: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Correct the CSF mean and covariance for partial volume.

    Most CSF voxels also contain some tissue, above all in small ventricles, so their mean lies too
    close to GM. That would put the CSF boundary inside the cortex. We shift the mean away from GM
    by the part of their standard deviation that noise, as measured in WM, does not explain.
    """
    step = means[CSF] - means[GM]
    along = step / (step @ step + 1e-6)
    excess = (along @ (covariances[CSF] - NOISE_IN_CSF * covariances[WM]) @ along).clamp(1e-6, 0.25)
    fraction = (excess / (along @ covariances[CSF] @ along + 1e-6)).clamp_max(1)
    mean = (means[CSF] + reach * excess.sqrt() * step).clamp_min(DARKEST)
    covariance = covariances[CSF] * (1 - 0.5 * fraction)
    return torch.cat([mean[None], means[GM:]]), torch.cat([covariance[None], covariances[GM:]])


def deep_grey_contrast(tissues: TissueModel | None) -> Tensor | float:
    """How much deep grey differs from cortex in intensity: 0 if alike, up to 1 if closer to WM."""
    if not isinstance(tissues, Mixture) or tissues.deep_weights is None:
        return 1.0
    step = tissues.means[WM] - tissues.means[GM]
    towards_white = (tissues.means[DEEP][0] - tissues.means[GM]) @ step / (step @ step + 1e-6)
    return (towards_white / PALE).square().clamp_max(1)


class MixelLikelihood(nn.Module):
    """Each tissue is a pure Gaussian plus the partial volume classes in which it is the majority.

    With unconstrained Gaussians, the widest class absorbs the partial volume voxels. Here the
    boundary between two tissues falls where a voxel is half of each. Signals mix linearly, so the
    model is on intensities and not on their logarithms.

    Args:
        mixed_odds: The prior odds of a mixed voxel against a pure one, at each tissue boundary.
        widest: No tissue's variance exceeds that of GM and WM by more than this factor.
        sulcal_weight: How much CSF outside the ventricles counts towards pure CSF's intensity.
        outlier_density: See `Mixture`.
        deep_grey: Give deep grey matter a mean of its own, where the tissue prior expects it.
        unmixing: The strength of the partial volume correction of the CSF mean. At 1, the mean
            moves away from GM by the part of CSF's standard deviation that noise does not explain.
    """

    def __init__(
        self,
        *,
        mixed_odds: PositiveFloat = 0.6,
        widest: Annotated[float, Field(ge=1)] = 3.0,
        sulcal_weight: PositiveFloat = 0.015,
        outlier_density: NonNegativeFloat = 1e-3,
        deep_grey: bool = True,
        unmixing: NonNegativeFloat = 0.0,
    ) -> None:
        super().__init__()
        self.mixed_odds, self.widest, self.sulcal_weight = mixed_odds, widest, sulcal_weight
        self.outlier_density, self.deep_grey, self.unmixing = outlier_density, deep_grey, unmixing

    def forward(self, scan: Scan, posterior: Tensor, previous: Mixture | None = None) -> Mixture:
        """One M step. The other components follow from the pure tissues' means and covariances."""
        if len(posterior) != len(TISSUES):
            raise SettingsError("The mixels likelihood needs three tissues. Use type: gaussian.")
        # Sulcal CSF is rarely pure, and is mixed with vessels and membranes. So the ventricles
        # define the CSF intensity, even where the last iteration labelled them as GM.
        in_ventricle = scan.in_ventricle()
        posterior = posterior * (1 - in_ventricle)
        posterior[CSF] += in_ventricle * scan.mask
        if previous is None:
            sure = posterior.flatten(1).square().square()
            pure = torch.cat([sure, (sure[GM] * scan.deep_gm_fraction().flatten())[None]])
        else:
            shared = previous.responsibilities(scan, posterior)
            pure = torch.cat([shared[PURE], shared[DEEP]])
        pure = torch.cat([pure[:GM] * (in_ventricle.flatten() + self.sulcal_weight), pure[GM:]])
        _, means, covariances = moments(scan.image.flatten(1), pure)
        if self.unmixing:
            means, covariances = _purer_csf(means, covariances, self.unmixing)
        covariances = covariances[PURE] / (2 if previous is None else 1)
        variances = covariances.diagonal(dim1=1, dim2=2)
        shrink = (self.widest * variances[GM:].mean(0) / variances).clamp_max(1).sqrt()
        mixture = self._mixture(means, covariances * shrink[:, None] * shrink[:, :, None])
        return replace(mixture, grey_ventricles=_greyness(scan, in_ventricle, means))

    def _mixture(self, means: Tensor, covariances: Tensor) -> Mixture:
        """All the components, from the means of CSF, GM, WM and deep grey."""
        edge = 0.5 / FRACTIONS
        proportions = torch.linspace(
            edge, 1 - edge, FRACTIONS, dtype=means.dtype, device=means.device
        )
        fractions = mixel_fractions(proportions)
        # Each mixel stands for a range of fractions 0.25 wide, which adds to its variance.
        step = means[PURE].diff(dim=0).repeat_interleave(FRACTIONS, 0) / FRACTIONS
        smear = pad(step[:, :, None] * step[:, None] / 12, (0, 0, 0, 0, MIXED.start, 0))
        mixed = torch.tensordot(fractions, covariances, 1) + smear
        pure = fractions[PURE]
        odds = [
            pure,
            (fractions[MIXED].T > 0.5).to(means) * self.mixed_odds / 2,
            TAIL_FRACTION * pure,
        ]
        weights = torch.cat(odds, 1)
        weights = weights / weights.sum(1, keepdim=True)

        def grey(components: Tensor) -> Tensor:
            """The components that are copied for deep grey: GM with some WM, and pure GM."""
            return torch.cat([components[GM_WITH_SOME_WM], components[GM : GM + 1]])

        # Deep grey takes the variance of cortex. With its own, it would absorb white matter.
        shift = grey(fractions)[:, GM, None] * (means[DEEP] - means[GM])
        twins = grey(fractions @ means[PURE]) + shift
        replaced = grey(torch.eye(len(weights[GM]), dtype=means.dtype, device=means.device)).sum(0)
        deep_weights = torch.cat([weights[GM] * (1 - replaced), grey(weights[GM])])
        return Mixture(
            means=torch.cat([fractions @ means[PURE], means[PURE], twins]),
            covariances=torch.cat([mixed, TAIL_WIDTH**2 * covariances, grey(mixed)]),
            weights=pad(weights, (0, TWINS)),
            anchors=pad(1 - pure[CSF], (0, COMPONENTS - PURE.stop)),
            outlier_density=self.outlier_density,
            logarithmic=False,
            deep_weights=deep_weights if self.deep_grey else None,
        )
