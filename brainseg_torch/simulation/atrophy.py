"""Take tissue away as disease does: CSF takes its place, and the skull stays."""

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.simulation.draws import Draws
from brainseg_torch.simulation.specimen import (
    FLUID,
    SOLID,
    Specimen,
    in_voxels,
    slope_of,
    smoothed,
)

# What may waste, how often, and the CSF that takes its place.
WASTING = (
    (("hippocampus",), 0.42, "inferior_ventricle"),
    (("hippocampus", "amygdala"), 0.2, "inferior_ventricle"),
    (("amygdala",), 0.04, "inferior_ventricle"),
    (("caudate",), 0.24, "lateral_ventricle"),
    (("thalamus",), 0.1, "lateral_ventricle"),
)
SHRINKING = "hippocampus", "hippocampus", "amygdala", "caudate", "putamen", "pallidum", "thalamus"
FEWEST_VOXELS = 600


class Atrophy(Draws):
    """Each method returns a changed specimen, or the same one if that lacks what it acts on."""

    def of_nuclei(self, specimen: Specimen) -> Specimen:
        if self._chance(0.35):
            specimen = self.shrunk(specimen)
            return self.wasted(specimen) if self._chance(0.5) else specimen
        specimen = self.wasted(specimen)
        if self._chance(0.6):
            specimen = self.wasted(specimen)
        return self.thinned(specimen) if self._chance(0.25) else specimen

    def of_cortex(self, specimen: Specimen) -> Specimen:
        draw = self.rng.random()
        if draw < 0.35:
            specimen = self.receded(specimen, self.rng.uniform(2, 10) * self._region(specimen))
        elif draw < 0.6:
            specimen = self.gaping(specimen)
        return self.thinned(specimen) if draw > 0.25 else specimen

    def with_gap(self, specimen: Specimen) -> Specimen:
        """Much of the brain has left its skull."""
        width_mm = self.rng.uniform(3, 10) * (1.5 * self._region(specimen)).clamp_max(1)
        return self.receded(specimen, width_mm)

    def thinned(self, specimen: Specimen) -> Specimen:
        """Up to about a millimetre goes from the borders with CSF, so the sulci open too."""
        rng, shape = self.rng, specimen.image.shape
        open_to = specimen.fractions[: FLUID + 1].sum(0)
        if self._chance(0.5):  # Only where a sulcus is open already.
            open_to = (open_to > 0.5).float()
        near = gaussian_blur(open_to, (rng.uniform(0.6, 1.3),) * 3)
        amount = rng.uniform(0.5, 1.6) ** 2 * resize(self._region(specimen), shape)
        cortex = gaussian_blur(specimen.among("cortex", "cerebellum").float(), (1,) * 3)
        share = (amount * near).clamp_(0, 1) * (3 * cortex).clamp_max_(1)
        return self._flooded(specimen, share * (1 - specimen.fractions[0]), ROW["outer_csf"])

    def gaping(self, specimen: Specimen) -> Specimen:
        """The gyri narrow as their WM goes, and keep their cortex."""
        sigma_mm = self.rng.uniform(2, 3.5)
        sulci = smoothed(specimen.fractions[FLUID], sigma_mm)
        shift = self.rng.uniform(1.5, 5) * sigma_mm**2 * slope_of(sulci) * self._region(specimen)
        return specimen.around(specimen.moved(shift), specimen.depth < 3)

    def wasted(self, specimen: Specimen) -> Specimen:
        """CSF takes up to 60% of a structure, from where it has CSF or from any other side."""
        rng, shape = self.rng, specimen.image.shape
        keys, _, fluid = WASTING[rng.choice(len(WASTING), p=[each[1] for each in WASTING])]
        chosen, lost = specimen.among(*keys), torch.zeros(shape)
        points = in_voxels(lost[None]).points_mm()
        by_fluid = resize(smoothed(specimen.fractions[FLUID], rng.uniform(2, 4)), shape)
        rough = self._smooth(shape, 1, rng.uniform(6, 20))
        left = points[0] < points[0][chosen].mean() if chosen.any() else chosen
        is_pair = chosen.any() and points[0][chosen].std() > 10
        for side in (chosen & left, chosen & ~left) if is_pair else (chosen,):
            if side.sum() < FEWEST_VOXELS or (is_pair and self._chance(0.2)):
                continue
            # Its outward slope towards one side, so that a layer goes and not an end.
            towards = self._noise(3) * 0.7 + torch.tensor([0, 0, 0.7])
            inner = smoothed(side, rng.uniform(2, 4))
            facing = resize(-torch.tensordot(towards, slope_of(inner), 1), shape)
            terms = torch.stack([each[side] for each in (by_fluid, facing, rough)])
            weights = torch.tensor([rng.uniform(0, 1), rng.uniform(0, 1), rng.uniform(0.05, 0.3)])
            score = (weights / (terms.std(1) + 1e-6)) @ terms
            lost[side] = (score > score.quantile(1 - rng.uniform(0.08, 0.6))).float()
        share = gaussian_blur(lost, (rng.uniform(0.4, 0.6),) * 3)
        return self._flooded(specimen, share, ROW[fluid])

    def shrunk(self, specimen: Specimen) -> Specimen:
        """A structure contracts, and draws its neighbours in."""
        sigma_mm = self.rng.uniform(3, 5)
        inner = smoothed(specimen.among(str(self.rng.choice(SHRINKING))), sigma_mm)
        shift = -self.rng.uniform(0.4, 1.6) * sigma_mm**2 * slope_of(inner)
        return specimen.moved(shift * self._region(specimen))

    def receded(self, specimen: Specimen, width_mm: Tensor) -> Specimen:
        """The brain falls back from the skull by `width_mm`, a map at 2 mm."""
        moved, gap = self._fallen_back(specimen, width_mm)
        return self._flooded(moved, gap, ROW["outer_csf"])

    def _fallen_back(self, specimen: Specimen, width_mm: Tensor) -> tuple[Specimen, Tensor]:
        """The specimen with its brain moved inwards, and each voxel's share of the gap."""
        cranium = specimen.structures > 0
        slope = slope_of(smoothed(cranium, self.rng.uniform(10, 16)))
        outwards = -slope / (slope.norm(dim=0) + 0.008) * 1.25
        moved = specimen.moved(width_mm * outwards)
        kept = (moved.depth <= int(self.rng.integers(1, 4))) & (moved.structures > 0)
        is_wide = resize(width_mm, cranium.shape).clamp(0, 1)
        gap = gaussian_blur((~kept).float(), (0.5,) * 3) * is_wide * cranium
        gap *= 1 - moved.fractions[SOLID].sum(0)
        return specimen.around(moved, cranium), gap.maximum((moved.structures == 0) & cranium)

    def _region(self, specimen: Specimen) -> Tensor:
        """From 0 to 1 at 2 mm: everywhere, or a lobe or a side."""
        shape = [size // 2 for size in specimen.image.shape]
        field = self._smooth(shape, 2, self.rng.uniform(35, 80))
        return (self.rng.uniform(0.1, 1) * field + self.rng.uniform(0.3, 1.2)).clamp_(0, 1)

    def _grain(self, specimen: Specimen, share: Tensor) -> Tensor:
        """Noise for what is painted in, so that no voxel has less than before."""
        restored = ((2 - share) / share.clamp_min(0.1)).sqrt_()
        return specimen.noise * self.rng.uniform(0.3, 1.1) * restored * self._noise(*share.shape)

    def _flooded(self, specimen: Specimen, share: Tensor, structure: int) -> Specimen:
        if specimen.levels is None:
            return specimen
        csf, grey, _ = specimen.levels
        level = csf + self.rng.uniform(-0.05, 0.08) * (grey - csf) * (not specimen.phantom)
        painted = specimen.painted(share, level + self._grain(specimen, share))
        return painted.made_of(share, FLUID, structure)
