"""The low-pass estimate of the bias field (Wels 2011, eq. 16)."""

from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.filters import Spacing, gaussian_blur


class LowPassBiasField(nn.Module):
    """The blurred, precision-weighted residual, divided by the blurred precision."""

    def __init__(self, *, fwhm_mm: PositiveFloat = 40.0) -> None:
        super().__init__()
        self.fwhm_mm = fwhm_mm

    def forward(self, residual: Tensor, precision: Tensor, spacing_mm: Spacing) -> Tensor:
        sigma = [self.fwhm_mm / 2.355 / mm for mm in spacing_mm]
        weight = gaussian_blur(precision, sigma) + 1e-4 * precision.mean() + 1e-12
        return gaussian_blur(precision * residual, sigma) / weight
