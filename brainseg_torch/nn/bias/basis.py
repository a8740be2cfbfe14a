"""Log bias fields as weighted sums of separable functions."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.devices import float64_device, in_float64, solve
from brainseg_torch.core.filters import Spacing, along_axes
from brainseg_torch.nn.batches import ISOTROPIC, checked_batch, checked_spacing, per_head


def fit_separable(
    residual: Tensor, precision: Tensor, bases: Sequence[Tensor], penalty: Tensor
) -> Tensor:
    """The field (C, X, Y, Z) of least weighted mean squared error plus penalty.

    `bases` holds a (size, functions) matrix per axis, and `penalty` one ridge weight per product
    of functions. The normal equations are contractions; no voxels x functions matrix exists.
    """
    i, j, k = penalty.shape
    weight = precision / (precision.sum((1, 2, 3), keepdim=True) + 1e-12)
    pairs = [(basis[:, :, None] * basis[:, None]).flatten(1).T for basis in bases]
    normal = along_axes(weight, pairs).view(-1, i, i, j, j, k, k).permute(0, 1, 3, 5, 2, 4, 6)
    normal = in_float64(normal.reshape(-1, i * j * k, i * j * k)) + penalty.flatten().diag()
    target = along_axes(weight * residual, [basis.T for basis in bases]).flatten(1)
    # One channel at a time: after `set_num_threads`, torch's batched LU of over 150 unknowns
    # hangs or returns nonsense (pytorch/pytorch#142815).
    systems = zip(normal, in_float64(target), strict=True)
    coefficients = torch.stack([solve(*system) for system in systems])
    return along_axes(coefficients.to(residual).view(-1, i, j, k), bases)


def _centres(size: int, device: torch.device) -> Tensor:
    return (torch.arange(size, dtype=torch.float64, device=device) + 0.5) / size


class BiasField(nn.Module):
    """A log bias field of cosines down to a half-wavelength of `cutoff_mm`, with a bending penalty.

    `stiffness_mm` sets that penalty: variation on a finer scale is damped. Fine-tuning learns a
    factor on it.
    """

    def __init__(
        self, *, cutoff_mm: PositiveFloat = 45.0, stiffness_mm: NonNegativeFloat = 17.0
    ) -> None:
        super().__init__()
        self.cutoff_mm, self.stiffness_mm = cutoff_mm, stiffness_mm
        self.log_gain = nn.Parameter(torch.zeros(()))

    def forward(
        self, residual: Tensor, precision: Tensor, spacing_mm: Spacing = ISOTROPIC
    ) -> Tensor:
        """The log field (B, C, X, Y, Z) that fits `residual`, by weighted least squares.

        Args:
            residual: (B, C, X, Y, Z) each voxel's own estimate of the log bias field. B may be left
                out.
            precision: The weight of each of those estimates, and 0 where there is none.
            spacing_mm: The voxel size.
        """
        if isinstance(residual, Tensor) and residual.ndim == 4:
            return self._fit(residual, precision, spacing_mm)
        residual, spacing = checked_batch("residual", residual), checked_spacing(spacing_mm)
        precision = checked_batch("precision", precision, residual, rows=residual.shape[1])
        return per_head(partial(self._fit, spacing_mm=spacing), residual, precision)

    def _fit(self, residual: Tensor, precision: Tensor, spacing_mm: Spacing) -> Tensor:
        device = float64_device(residual.device)
        bases, curvature = [], torch.zeros((), dtype=torch.float64, device=device)
        for size, mm in zip(residual.shape[1:], spacing_mm, strict=True):
            # A cosine has zero slope at its ends, so the basis extends well beyond the brain.
            length_mm = 1.5 * size * mm
            order = torch.arange(min(math.ceil(length_mm / self.cutoff_mm) + 1, 12), device=device)
            bases.append(
                torch.cos(torch.pi * order * (_centres(size, device)[:, None] + 0.25) / 1.5)
            )
            curvature = curvature[..., None] + (torch.pi * order / length_mm) ** 2
        stiffness_mm = self.stiffness_mm * self.log_gain.exp().to(device)
        penalty = (curvature * stiffness_mm**2) ** 2 / 8 + 1e-6
        return fit_separable(residual, precision, bases, penalty)


class PolynomialBiasField(nn.Module):
    """Polynomials up to a total degree (Bricq 2008, eq. 28; Yi 2009, section 2.1)."""

    def __init__(self, *, degree: NonNegativeInt = 3) -> None:
        super().__init__()
        self.degree = degree

    def forward(self, residual: Tensor, precision: Tensor, spacing_mm: Spacing) -> Tensor:
        device = float64_device(residual.device)
        order = torch.arange(self.degree + 1, device=device)
        # Chebyshev's polynomials span the same fields as powers, and are better conditioned.
        bases = [
            torch.cos(order * (2 * _centres(n, device)[:, None] - 1).acos())
            for n in residual.shape[1:]
        ]
        degree = order[:, None, None] + order[:, None] + order
        penalty = torch.where(degree <= self.degree, 1e-5, 1e9).double()
        return fit_separable(residual, precision, bases, penalty)
