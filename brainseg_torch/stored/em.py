"""EM as stored settings describe it: with a hand-set weight, or with a blend of fractions."""

from dataclasses import dataclass
from typing import Any

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.core.tissues import CSF, GM, WM
from brainseg_torch.methods.em import ExpectationMaximisation, FittedScan
from brainseg_torch.nn.likelihoods.mixels import deep_grey_contrast
from brainseg_torch.nn.likelihoods.noise import tissue_contrast
from brainseg_torch.nn.likelihoods.unmixing import led_by_label
from brainseg_torch.nn.priors.local_weight import WeightNetwork

HAND_SET = {
    "prior_contrast": None,
    "max_prior_weight": 1.25,
    "pale_weight": 0.0,
    "nuclei_weight": 0.0,
}
LEAST_WEIGHT = 0.05
FINE_MM, COARSE_MM = 1.4, 2.0  # `pale_weight` fades as a voxel's shortest side grows between these.


class HandSetWeight(nn.Module):
    """The prior's weight as a rule on contrast.

    With `prior_contrast`, the weight is 1 when the closest two tissues lie that many standard
    deviations apart. It falls with more contrast, and rises with less, up to `most`. Where deep
    grey matter is closer to WM in intensity than cortex is, `pale` is added, and in the nuclei
    `nuclei` too.
    """

    def __init__(
        self, prior_contrast: float | None, most: float, pale: float, nuclei: float
    ) -> None:
        super().__init__()
        self.prior_contrast, self.most, self.pale, self.nuclei = prior_contrast, most, pale, nuclei

    def forward(self, scan: Scan, sample: Scan) -> Tensor:
        weight = scan.image.new_ones(())
        if self.prior_contrast is not None:
            weight = (self.prior_contrast / tissue_contrast(sample)) ** 4
            weight = weight.clamp(LEAST_WEIGHT, self.most)
        if scan.nuclei is None:
            return weight
        fineness = min(max((COARSE_MM - min(scan.spacing_mm)) / (COARSE_MM - FINE_MM), 0), 1)
        added = fineness * self.pale + self.nuclei * scan.nuclei
        return weight + deep_grey_contrast(scan.tissues) * added


class BlendingWeight(WeightNetwork):
    """The learned weight, which also says how far the prior's own fractions count."""

    sharing: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sharing", torch.tensor([1.5, -1.0]))

    def blend_weight(self, weight: Tensor) -> Tensor:
        slope, offset = self.sharing
        return (slope * (weight + 1e-8).log() + offset).sigmoid()


@dataclass(frozen=True, kw_only=True)
class BlendedEstimate(Estimate):
    """With the `prior`'s fractions (K, ...), and their `weight` (...) in the blend."""

    prior: Tensor
    weight: Tensor

    def blended(self, scan: Scan, fractions: Tensor) -> Tensor:
        """With the `fractions` from the intensities. The labelled tissue keeps the largest."""

        def blend(part: Scan) -> Tensor:
            own, prior, weight = map(part.on_grid, (fractions, self.prior, self.weight))
            return led_by_label(own.lerp(prior, weight), part.on_grid(self.posterior)) * part.mask

        return scan.by_slab(blend, 0)


def split_in_nuclei(scan: Scan, fractions: Tensor, posterior: Tensor) -> Tensor:
    """In the deep nuclei, split GM from WM by the posterior. Unmixing takes them for mixtures."""
    assert scan.nuclei is not None
    nuclei = scan.on_grid(deep_grey_contrast(scan.tissues) * scan.nuclei)
    solid = fractions[GM] + fractions[WM]
    grey = solid * posterior[GM] / (posterior[GM] + posterior[WM] + 1e-6)
    # This fades out next to CSF, so that the labelled tissue keeps the largest fraction.
    grey = fractions[GM].lerp(grey, nuclei * (4 * solid - 3).clamp_min(0))
    return torch.stack([fractions[CSF], grey, (solid - grey).clamp_min(0)])


class StoredEM(ExpectationMaximisation):
    def __init__(
        self,
        *,
        prior_contrast: PositiveFloat | None = None,
        max_prior_weight: PositiveFloat = 1.25,
        pale_weight: NonNegativeFloat = 0.0,
        nuclei_weight: NonNegativeFloat = 0.0,
        **others: Any,
    ) -> None:
        super().__init__(**others)
        self.local_weight = self.local_weight or HandSetWeight(
            prior_contrast, max_prior_weight, pale_weight, nuclei_weight
        )

    def label(self, fitted: FittedScan) -> Estimate:
        estimate = super().label(fitted)
        if self.prior is None or not isinstance(self.local_weight, BlendingWeight):
            return estimate
        weight = self.local_weight.blend_weight(self.prior_weight * fitted.weight)
        return BlendedEstimate(**vars(estimate), prior=fitted.prior, weight=weight)
