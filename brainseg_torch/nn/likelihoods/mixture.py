"""A fitted mixture of Gaussians per class, with a flat outlier class beside them."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor

from brainseg_torch.core.filters import in_chunks
from brainseg_torch.core.precision import may_take_shortcuts, recomputed
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import BRIGHTEST, CSF, GM, VENTRICLE
from brainseg_torch.nn.likelihoods.moments import gaussian_coefficients, monomials

TABLE_SIZE = 1 << 13
LOG2_E = math.log2(math.e)
DEEP_ROW = -1  # Of `_with_deep_row`.


def _gaussians(coefficients: Tensor, values: Tensor) -> Tensor:
    # The clamp avoids denormal numbers, which are slow. So is `exp`, beside `exp2`, on AMD's CPUs.
    return ((LOG2_E * coefficients) @ monomials(values)).clamp_min_(-40 * LOG2_E).exp2_()


@dataclass(frozen=True)
class Mixture:
    """J Gaussians that K classes share.

    Attributes:
        means: (J, C).
        covariances: (J, C, C).
        weights: (K, J) the mixing weight of each Gaussian in each class.
        anchors: (J,) the weight of each Gaussian in the fit of the bias field.
        outlier_density: Added to every class, so that outliers do not affect the estimates.
        logarithmic: Whether the Gaussians are over log intensities.
        deep_weights: (J,) GM's mixing weights in deep grey matter. They are blended in by
            `scan.deep_gm_fraction`.
        grey_ventricles: The fraction of GM's density that is added to CSF's, where the tissue prior
            expects a ventricle.
    """

    means: Tensor
    covariances: Tensor
    weights: Tensor
    anchors: Tensor
    outlier_density: float
    logarithmic: bool
    deep_weights: Tensor | None = None
    grey_ventricles: Tensor | None = None
    reach_voxels: ClassVar[int] = 0

    def log_density(self, scan: Scan) -> Tensor:
        density = self._density(scan).unflatten(1, scan.mask.shape)
        if self.grey_ventricles is not None:
            borrowed = scan.on_grid(self.grey_ventricles * scan.tissue_prior[VENTRICLE])
            density[CSF].addcmul_(borrowed, density[GM].clone())
        return density.log() if density.requires_grad else density.log_()

    def _density(self, scan: Scan) -> Tensor:
        is_large = len(scan.image) == 1 and scan.mask.numel() > 4 * TABLE_SIZE
        if is_large and may_take_shortcuts(scan.image, self.means):
            return self._looked_up(scan)

        def evaluate(coefficients: Tensor, values: Tensor, *deep: Tensor) -> Tensor:
            return self._classes(_gaussians(coefficients, values), *deep)

        of_chunk = partial(recomputed(evaluate), self._coefficients)
        return in_chunks(of_chunk, self.values(scan), *self._deep(scan), size=1 << 15)

    def _looked_up(self, scan: Scan) -> Tensor:
        """One channel has so few distinguishable intensities that a table is faster."""
        step = BRIGHTEST / TABLE_SIZE
        levels = (torch.arange(TABLE_SIZE).to(scan.image)[None] + 0.5) * step
        gaussians = _gaussians(self._coefficients, levels.log() if self.logarithmic else levels)
        table = self._classes(gaussians)
        index = (scan.image.flatten() / step).clamp_(0, TABLE_SIZE - 1).int()
        density = table.new_empty(len(table), len(index))
        for row, into in zip(table, density, strict=True):
            torch.index_select(row, 0, index, out=into)
        for deep in self._deep(scan):
            change = self._with_deep_row[DEEP_ROW] @ gaussians
            density[GM].addcmul_(deep, change.index_select(0, index))
        return density

    def values(self, scan: Scan) -> Tensor:
        return (scan.image.log() if self.logarithmic else scan.image).flatten(1)

    def responsibilities(self, scan: Scan, posterior: Tensor) -> Tensor:
        """Split each voxel's posterior (K, X, Y, Z) among the Gaussians (J, N)."""
        return recomputed(self._shared_out)(*self._columns(scan, posterior))

    def residual(self, scan: Scan, posterior: Tensor) -> tuple[Tensor, Tensor]:
        """Each voxel's own estimate of the log bias (C, X, Y, Z), and its precision.

        Wels 2011, eqs. 14 and 15, with each channel's own variance.
        """
        gain, precision = recomputed(self._residual)(*self._columns(scan, posterior))
        return gain.view_as(scan.image), precision.view_as(scan.image)

    def _columns(self, scan: Scan, posterior: Tensor) -> list[Tensor]:
        return [self._coefficients, self.values(scan), posterior.flatten(1), *self._deep(scan)]

    def _shared_out(
        self, coefficients: Tensor, values: Tensor, posterior: Tensor, deep: Tensor | None = None
    ) -> Tensor:
        gaussians = _gaussians(coefficients, values)
        fraction = posterior / self._classes(gaussians, deep)
        if deep is None:
            return gaussians * (self.weights.T @ fraction)
        rows = torch.cat([fraction, (fraction[GM] * deep)[None]])
        return gaussians * (self._with_deep_row.T @ rows)

    def _residual(self, coefficients: Tensor, values: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        weights = self._shared_out(coefficients, values, *rest)
        slope = torch.ones_like(self.means) if self.logarithmic else self.means
        pull = self.anchors[:, None] * slope / self.covariances.diagonal(dim1=1, dim2=2)
        precision = (pull * slope).T @ weights
        gradient = values * (pull.T @ weights) - (pull * self.means).T @ weights
        return gradient / (precision + 1e-6), precision

    @cached_property
    def _coefficients(self) -> Tensor:
        return gaussian_coefficients(self.means, self.covariances)

    @property
    def _with_deep_row(self) -> Tensor:
        """`weights`, and below it the change to GM's row where all grey is deep."""
        assert self.deep_weights is not None
        return torch.cat([self.weights, (self.deep_weights - self.weights[GM])[None]])

    def _deep(self, scan: Scan) -> list[Tensor]:
        return [] if self.deep_weights is None else [scan.deep_gm_fraction().flatten()]

    def _classes(self, gaussians: Tensor, deep: Tensor | None = None) -> Tensor:
        density = self.weights @ gaussians + (self.outlier_density + 1e-15)
        if deep is not None:
            density[GM] += deep * (self._with_deep_row[DEEP_ROW] @ gaussians)
        return density
