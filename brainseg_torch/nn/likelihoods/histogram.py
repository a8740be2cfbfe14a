"""Intensity histograms per class (Yi 2009, section 2.2)."""

from dataclasses import dataclass

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import BRIGHTEST


def _between_bins(image: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    place = (image.flatten(1) * (bins / BRIGHTEST)).clamp(0, bins - 1.001)
    return place.long(), place.frac()


@dataclass(frozen=True)
class Histograms:
    """Densities (K, C, bins). Channels count as independent."""

    densities: Tensor

    def log_density(self, scan: Scan) -> Tensor:
        low, above = _between_bins(scan.image, self.densities.shape[-1])
        low = low.expand(len(self.densities), -1, -1)
        density = self.densities.gather(2, low).lerp(self.densities[..., 1:].gather(2, low), above)
        return density.log().sum(1).unflatten(1, scan.mask.shape)


class HistogramLikelihood(nn.Module):
    """Smoothed histograms of the scan's own voxels, weighted by the posterior."""

    def __init__(self, *, bins: PositiveInt = 400, smoothing_bins: PositiveFloat = 1.5) -> None:
        super().__init__()
        self.bins, self.smoothing_bins = bins, smoothing_bins

    def forward(
        self, scan: Scan, posterior: Tensor, previous: Histograms | None = None
    ) -> Histograms:
        low, above = _between_bins(scan.image, self.bins)
        low, weights = low.expand(len(posterior), -1, -1), posterior.flatten(1)[:, None]
        counts = weights.new_zeros(*low.shape[:2], self.bins)
        counts = counts.scatter_add(2, low, weights * (1 - above))
        counts = counts.scatter_add(2, low + 1, weights * above)
        index = torch.arange(self.bins, dtype=counts.dtype, device=counts.device)
        counts = counts @ (-0.5 * ((index[:, None] - index) / self.smoothing_bins) ** 2).softmax(1)
        fractions = counts / (counts.sum(2, keepdim=True) + 1e-6)
        return Histograms(fractions * (self.bins / BRIGHTEST) + 1e-3)
