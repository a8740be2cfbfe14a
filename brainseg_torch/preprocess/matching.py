"""Align two scans of any contrasts rigidly, and tell whether they show the same head.

Different brains agree in overall shape but differ in their folds, and so do the two hemispheres of
one brain. So a scan of the same head matches far better than its mirror image does, while a scan of
another head does not. This test works at any contrast, noise level and slice thickness.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from brainseg_torch.core.morphology import erode
from brainseg_torch.core.regression import regress
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import (
    blurred,
    linear_step,
    register_linear,
    with_gradient,
)

Verdict = Literal["same", "mirrored", "different"]
GRID_MM, DETAIL_MM = 2, 4
STRIDE = 5  # Six parameters need only some of the voxels.
SURE_LIKENESS = 0.75  # No other head comes near it, so the mirror image is not tried.
# The least lead in `likeness` over the mirror image. Other heads lead by up to 0.03, and the same
# head by 0.15 or more.
LEAST_LEAD = 0.08
FLIP = torch.diag(torch.tensor([-1.0, 1, 1, 1], dtype=torch.float64))


class Match(NamedTuple):
    """A rigid transform (4, 4) between two worlds, and how well the scans then agree.

    `curve` turns the fixed scan's `intensity_basis` into the moving scan's intensities.
    `likeness` is the correlation of their fine detail.
    """

    matrix: Tensor
    curve: Tensor
    likeness: float


def intensity_basis(values: Tensor) -> Tensor:
    """A basis (12, N) for any smooth function of a standardised intensity."""
    centres = torch.linspace(0, 1.2, 12, device=values.device)[:, None]
    return (-0.5 * ((values - centres) / 0.08) ** 2).clamp_min(-30).softmax(0)


@dataclass(frozen=True)
class Moving:
    """A standardised `image`, its merged `tissue_prior`, and where it is `valid`, on any grid."""

    image: Volume
    tissue_prior: Volume
    valid: Volume

    @cached_property
    def source(self) -> Volume:
        return with_gradient(blurred(self.image.resampled(GRID_MM), 1))

    def is_valid(self, points_mm: Tensor) -> Tensor:
        return self.valid.sample(points_mm, mode="nearest", pad="zeros")[0] > 0.99

    def mirrored(self) -> "Moving":
        parts = self.image, self.tissue_prior, self.valid
        return Moving(*(Volume(part.data, FLIP @ part.affine) for part in parts))


class Fixed:
    """The fixed scan of a registration: a standardised image, its mask and its tissue prior."""

    def __init__(self, image: Volume, mask: Tensor, tissue_prior: Volume) -> None:
        self.tissue_prior, self.grid = tissue_prior, blurred(image.resampled(GRID_MM), 1)
        self.inside = image.with_data(mask[None].float()).onto(self.grid).data[0] > 0.5
        self.points, values = self.grid.points_mm()[:, self.inside], self.grid.data[0, self.inside]
        self.basis = intensity_basis(values)
        # Products with position absorb the difference between the two bias fields.
        arm = (self.points - self.points.mean(1, keepdim=True)) / 70
        trend = torch.cat([arm, (arm[:, None] * arm).flatten(0, 1)]) * values
        self.design = torch.cat([self.basis, trend, arm])

    def align(self, moving: Moving, start: Tensor | None = None) -> Match:
        """Refine `start`, or the tissue priors' alignment, by the correlation ratio."""
        matrix = (
            register_linear(self.tissue_prior, moving.tissue_prior, rigid=True)
            if start is None
            else start
        )
        points, design = (each[:, ::STRIDE].contiguous() for each in (self.points, self.design))
        for _ in range(12):
            moved = transform(matrix, points)
            sampled, seen = moving.source.sample(moved), moving.is_valid(moved).to(moved)
            fit = regress(design, sampled[:1], seen, 0.01)[0]
            error = fit @ design - sampled[0]
            weight = seen / (1 + error**2 / (4 * (error**2 * seen).mean() + 1e-12)).sqrt()
            slope = (sampled[1:] * weight)[None]
            matrix = linear_step(moved, slope, (error * weight)[None], rigid=True) @ matrix
        curve = regress(self.basis[:, ::STRIDE], sampled[:1], seen, 0.01)[0]
        with torch.no_grad():
            moved = transform(matrix, self.points)
            values = moving.source.with_data(moving.source.data[:1]).sample(moved)[0]
            pair, seen = torch.stack([fit @ self.design, values]), moving.is_valid(moved).to(moved)
            return Match(matrix, curve, self._likeness(pair, seen))

    def compare(self, moving: Moving, start: Tensor | None = None) -> tuple[Match, Verdict]:
        """The best alignment, and whether the two scans show one head."""
        match = self.align(moving, start)
        if match.likeness > SURE_LIKENESS:
            return match, "same"
        rival = self.align(moving.mirrored()).likeness
        # A thin slab's tissue prior is a poor start, so try the header's alignment too.
        if match.likeness - rival < LEAST_LEAD:
            by_header = self.align(moving, torch.eye(4).to(match.matrix))
            match = max(match, by_header, key=lambda each: each.likeness)
        lead = match.likeness - rival
        return match, "different" if abs(lead) < LEAST_LEAD else "same" if lead > 0 else "mirrored"

    def _likeness(self, pair: Tensor, seen: Tensor) -> float:
        """The correlation of fine detail in values (2, N), away from the brain's outline."""
        maps = pair.new_zeros(3, *self.grid.shape)
        maps[:, self.inside] = torch.cat([pair * seen, seen[None]])
        smooth = blurred(self.grid.with_data(maps), DETAIL_MM).data
        detail = (maps[:2] - smooth[:2] / (smooth[2] + 1e-6)) * erode(maps[2] > 0, 2)
        return float(torch.cosine_similarity(detail[0].flatten(), detail[1].flatten(), 0))
