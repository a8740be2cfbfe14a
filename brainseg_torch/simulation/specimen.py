"""A cube of a head before it is scanned, and the two things that disease does to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import Spacing, gaussian_blur, neighbour_mean, resize
from brainseg_torch.core.volume import Volume

EVERY_SECOND = (slice(None, None, 2),) * 3
FEWEST_PURE_VOXELS = 30  # Of every eighth voxel.
FLUID = 1  # The row of CSF in `fractions`.
SOLID = slice(2, None)


def in_voxels(data: Tensor) -> Volume:
    return Volume(data, torch.eye(4, dtype=torch.float64))


def smoothed(values: Tensor, sigma_mm: float) -> Tensor:
    """A wide blur of 1 mm voxels (X, Y, Z), computed and returned at 2 mm."""
    return gaussian_blur(values[EVERY_SECOND].float(), (sigma_mm / 2,) * 3)


def slope_of(coarse: Tensor) -> Tensor:
    """The gradient (3, ...) per millimetre of a map at 2 mm."""
    return torch.stack(torch.gradient(coarse, spacing=2))


@dataclass(frozen=True)
class Specimen:
    """A cube (X, Y, Z) of 1 mm voxels.

    Attributes:
        image: Without a new bias field or new noise.
        fractions: (4, ...) of the background, CSF, GM and WM.
        structures: Rows of `PARTS`.
        sides, depth: As in a `LabelledHead`.
        pathology: Rows of `PATHOLOGIES`.
        known: Where the real scan reaches.
        contrast: The weighting's name.
        acquired_mm: The real scan's voxel size, or None for a synthetic one.
        phantom: Whether each tissue has one intensity.
    """

    image: Tensor
    fractions: Tensor
    structures: Tensor
    sides: Tensor
    depth: Tensor
    pathology: Tensor
    known: Tensor
    contrast: str
    acquired_mm: Spacing | None
    phantom: bool = False

    @cached_property
    def levels(self) -> Sequence[float] | None:
        """The intensities of pure CSF, GM and WM, if the cube shows them all."""
        values, known = self.image[EVERY_SECOND], self.known[EVERY_SECOND]
        pure = (self.fractions[FLUID:, *EVERY_SECOND] > 0.8) & known
        if pure.sum((1, 2, 3)).min() < FEWEST_PURE_VOXELS:
            return None
        csf, grey, white = (float(values[each].median()) for each in pure)
        ventricle = pure[0] & (self.structures[EVERY_SECOND] == ROW["lateral_ventricle"])
        is_wide = ventricle.sum() > 3 * FEWEST_PURE_VOXELS
        # Most CSF is mixed with membranes and vessels, which are more like GM.
        among = values[ventricle if is_wide else pure[0]]
        return float(among.quantile(0.35 if csf < grey else 0.75)), grey, white

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the noise in WM."""
        rough = (self.image - neighbour_mean(self.image))[EVERY_SECOND]
        white = rough[self.fractions[-1][EVERY_SECOND] > 0.9]
        return 1.6 * float(white.abs().median()) if len(white) else 0.0

    def among(self, *keys: str) -> Tensor:
        return torch.isin(self.structures, torch.tensor([ROW[key] for key in keys]).int())

    def painted(self, share: Tensor, values: Tensor | float) -> "Specimen":
        """With `share` of each voxel at another intensity, no sharper than the real scan is."""
        change = share * (values - self.image)
        if self.acquired_mm is not None and max(self.acquired_mm) > 1.3:
            change = gaussian_blur(
                change, [0.4 * max(mm**2 - 1, 0) ** 0.5 for mm in self.acquired_mm]
            )
        return replace(self, image=(self.image + change).clamp_min_(0))

    def made_of(self, share: Tensor, row: int, structure: Tensor | int) -> "Specimen":
        """With `share` of each voxel turned into a row of `fractions`. The image stays."""
        fractions = self.fractions * (1 - share)
        fractions[row] += share
        was_other = (self.fractions[row] <= 0.5) | ((self.structures == 0) & (share > 0.5))
        is_turned = (fractions[row] > 0.5) & was_other
        return replace(
            self, fractions=fractions, structures=self.structures.where(~is_turned, structure)
        )

    def marked(self, where: Tensor, kind: int) -> "Specimen":
        return replace(self, pathology=self.pathology.masked_fill(where, kind))

    def moved(self, shift_mm: Tensor) -> "Specimen":
        """Each voxel shows what lay `shift_mm` (3, ...) from it."""
        grid = in_voxels(torch.cat([self.image[None], self.fractions[FLUID:]]))
        points = grid.points_mm() + resize(shift_mm, grid.shape)
        values, side = grid.sample(points), len(self.image)
        i, j, k = (points + 0.5).int().clamp_(0, side - 1)
        nearest = ((i * side + j) * side + k).flatten()
        names = "structures", "sides", "depth", "pathology", "known"
        maps = {n: getattr(self, n).flatten().index_select(0, nearest).view_as(i) for n in names}
        fractions = torch.cat([(1 - values[1:].sum(0, keepdim=True)).clamp_min_(0), values[1:]])
        return replace(self, image=values[0], fractions=fractions, **maps)

    def around(self, inner: "Specimen", inside: Tensor) -> "Specimen":
        """`inner` where `inside` is true, and this elsewhere."""
        names = "image", "fractions", "structures", "sides", "depth", "pathology"
        maps = {n: getattr(inner, n).where(inside, getattr(self, n)) for n in names}
        return replace(self, **maps)
