"""Paint tumours, infarcts, collections, cavities, voids and diseased WM into a specimen."""

from dataclasses import replace

import torch
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.pathology import CAVITY, COLLECTION, LESION, VOID
from brainseg_torch.simulation import donors
from brainseg_torch.simulation.atrophy import Atrophy
from brainseg_torch.simulation.donors import Donors
from brainseg_torch.simulation.specimen import (
    EVERY_SECOND,
    FLUID,
    SOLID,
    Specimen,
    in_voxels,
    slope_of,
    smoothed,
)

FREQUENCIES = {
    "glioma": 0.36, "mass": 0.1, "infarct": 0.14, "cavity": 0.16, "collection": 0.15, "void": 0.09,
}  # fmt: skip


class Pathology(Atrophy):
    """Intensities are drawn as `water`, which is 0 in WM and 1 in CSF, to suit any contrast."""

    def __init__(self, seed: int, given: Donors) -> None:
        super().__init__(seed)
        self.donors = given

    def __call__(self, specimen: Specimen, *, deep: bool) -> Specimen:
        """With one finding. Near the nuclei, a cavity is often that of a hippocampus."""
        kind = str(self.rng.choice(list(FREQUENCIES), p=list(FREQUENCIES.values())))
        if specimen.levels is None:
            return specimen
        if deep and (kind in ("collection", "void") or (kind == "cavity" and self._chance(0.6))):
            return self.resected(specimen)
        return getattr(self, kind)(specimen)

    def under_skull(self, specimen: Specimen, *, deep: bool) -> Specimen:
        """With what a network would take for the outside of the brain, or else a resection."""
        if specimen.levels is None:
            return specimen
        if deep:
            return (self.resected if self._chance(0.7) else self.cavity)(specimen)
        if self._chance(0.45):
            return self.receded(specimen, self.rng.uniform(4, 11) * self._region(specimen))
        kinds = self.collection, self.cavity, self.void
        return kinds[self.rng.choice(3, p=[0.5, 0.25, 0.25])](specimen)

    def glioma(self, specimen: Specimen) -> Specimen:
        """A real one, in the contrast that is most like the specimen's, at another size."""
        rng = self.rng
        glioma = self.donors.gliomas[int(rng.integers(len(self.donors.gliomas)))]
        others = (donors.T1, donors.GADOLINIUM, donors.T2)
        odds = (0.62, 0.16, 0.22) if specimen.contrast == "T1" else (0.25, 0, 0.75)
        row = donors.FLAIR if specimen.contrast == "FLAIR" else rng.choice(others, p=odds)
        texture, mask = self._placed(specimen, glioma[[row, donors.MASK]], rng.uniform(0.45, 1.05))
        water = texture * rng.uniform(0.85, 1.4) + rng.uniform(0, 0.15)
        water = resize(water, specimen.image.shape)
        specimen = self._pushed_aside(specimen, mask)
        share = self._within_brain(specimen, mask, rng.uniform(0.6, 2))
        return self._lesioned(specimen, share, water.clamp(-1.5, 1.05), water)

    def mass(self, specimen: Specimen) -> Specimen:
        """A round one with a core and a rim, and often with oedema in the WM around it."""
        rng, shape = self.rng, specimen.image.shape
        radius_mm = rng.uniform(10, 28)
        distance = self._distance_mm(specimen, self._site(specimen), rough_mm=0.12 * radius_mm)
        specimen = self._pushed_aside(specimen, distance[EVERY_SECOND] < radius_mm)
        core = (radius_mm - distance).mul_(rng.uniform(0.3, 1)).add_(0.5).clamp_(0, 1)
        rim = (distance - radius_mm + rng.uniform(0, 6)).clamp_(0, 1) * core
        reach_mm = radius_mm + rng.uniform(-8, 22) + 4 * self._smooth(shape, 1, 20)
        oedema = ((reach_mm - distance) / 3).clamp_(0, 1) * specimen.fractions[-1]
        water = torch.tensor(rng.uniform(0.3, 0.6)).lerp(torch.tensor(rng.uniform(0.3, 0.9)), core)
        water = water.lerp(torch.tensor(rng.uniform(-0.8, 0.6)), rim)
        water += rng.uniform(0.02, 0.15) * self._smooth(shape, 1, rng.uniform(3, 9))
        share = core.maximum(oedema) * (specimen.structures > 0)
        return self._lesioned(specimen, share, water, self._in_flair(water))

    def infarct(self, specimen: Specimen) -> Specimen:
        """Swollen, with its gyri still faintly there, or old and partly liquid."""
        rng, shape = self.rng, specimen.image.shape
        shapes = self.donors.infarcts
        (mask,) = self._placed(
            specimen, shapes[int(rng.integers(len(shapes)))], rng.uniform(1.6, 2.3)
        )
        share = self._within_brain(specimen, mask, rng.uniform(0.6, 1.5))
        share *= 1 - specimen.fractions[FLUID] * rng.uniform(0.3, 1)
        depth = resize(gaussian_blur(mask, (rng.uniform(1, 2.5),) * 3), shape)
        water = rng.uniform(0.35, 0.6) + rng.uniform(0, 0.2) * specimen.fractions[SOLID][0]
        if self._chance(0.55):
            water = water + rng.uniform(0.2, 0.5) * (3 * depth - 1.5).clamp_(0, 1)
        water += rng.uniform(0.04, 0.16) * self._smooth(shape, 1, rng.uniform(3, 8))
        return self._lesioned(specimen, share, water.clamp_max_(1), self._in_flair(water))

    def scar(self, specimen: Specimen) -> Specimen:
        """An old infarct whose gyri are left, shrunken and gliotic, between wide sulci."""
        rng, shape = self.rng, specimen.image.shape
        if specimen.levels is None:
            return specimen
        shapes = self.donors.infarcts
        (mask,) = self._placed(
            specimen, shapes[int(rng.integers(len(shapes)))], rng.uniform(1.6, 2.6)
        )
        region = self._within_brain(specimen, mask, rng.uniform(1, 2.5))
        fluid = gaussian_blur(specimen.fractions[FLUID], (rng.uniform(0.8, 2),) * 3)
        cysts = self._smooth(shape, 1, rng.uniform(4, 10)) - rng.uniform(0.6, 2)
        gone = (rng.uniform(0.5, 3) * fluid).maximum(2 * cysts).clamp_(0, 1) * region
        shrunken = self._flooded(specimen, gone * (1 - specimen.fractions[0]), ROW["outer_csf"])
        if shrunken.levels is None:
            return specimen
        grey, white = shrunken.fractions[SOLID]
        water = rng.uniform(0.35, 0.7) + rng.uniform(-0.05, 0.15) * grey
        water += rng.uniform(0.04, 0.14) * self._smooth(shape, 1, rng.uniform(3, 9))
        flair = self._in_flair(water.clamp_max_(0.75)) * (1 - rng.uniform(0, 0.5) * grey)
        share = region * (grey + white)
        values = self._intensity(shrunken, water, flair) + self._grain(shrunken, share)
        return shrunken.painted(share, values).marked(region > 0.5, LESION)

    def cavity(self, specimen: Specimen) -> Specimen:
        """A resection: rounded, or a lobe's end beyond a plane."""
        rng, site = self.rng, self._site(specimen)
        radius_mm = rng.uniform(12, 38)
        gone = self._distance_mm(specimen, site, rough_mm=rng.uniform(0.5, 4)) < radius_mm
        if self._chance(0.4):
            offsets = in_voxels(gone[None]).points_mm() - site[:, None, None, None]
            gone &= torch.tensordot(self._noise(3), offsets, 1) < rng.uniform(0, 15)
        return self._emptied(specimen, gone & (specimen.depth < 3))

    def resected(self, specimen: Specimen) -> Specimen:
        """One side's hippocampus or amygdala or both, with a margin."""
        rng = self.rng
        keys = ("hippocampus", "amygdala", "inferior_ventricle")[: rng.choice([1, 3, 3, 3])]
        chosen = specimen.among(*keys)
        if not chosen.any():
            return specimen
        seen = chosen.nonzero()
        site = seen[rng.integers(len(seen))].float()
        across = (torch.arange(len(chosen)) - site[0]).abs()[:, None, None]
        chosen &= (across < 24) & (self._distance_mm(specimen, site, 2) < rng.uniform(25, 70))
        near = gaussian_blur(chosen.float(), (rng.uniform(1, 4),) * 3)
        return self._emptied(specimen, near > rng.uniform(0.05, 0.3))

    def collection(self, specimen: Specimen) -> Specimen:
        """Blood of any age under the skull, up to 18 mm thick."""
        rng, shape = self.rng, specimen.image.shape
        distance = self._distance_mm(specimen, self._on_skull(specimen), 2)[EVERY_SECOND]
        width_mm = rng.uniform(6, 18) * (1 - (distance / rng.uniform(35, 90)) ** 2).clamp_min(0)
        moved, gap = self._fallen_back(specimen, width_mm)
        water = torch.full(shape, rng.uniform(-0.7, 0.6) if self._chance(0.6) else 0.42)
        water += rng.uniform(0, 0.12) * self._smooth(shape, 1, rng.uniform(6, 25))
        values = self._intensity(specimen, water, water.abs()) + self._grain(specimen, gap)
        filled = moved.painted(gap, values).made_of(gap, FLUID, ROW["outer_csf"])
        filled = replace(filled, depth=filled.depth.masked_fill(gap > 0.5, 1))
        return filled.marked((gap > 0.5) & (resize(width_mm, shape) > 2), COLLECTION)

    def void(self, specimen: Specimen) -> Specimen:
        """Metal on the skull takes the signal around it, and may pile some up at the rim."""
        rng = self.rng
        beyond_mm = self._distance_mm(specimen, self._on_skull(specimen), 1.5) - rng.uniform(18, 45)
        left = (beyond_mm / rng.uniform(2, 12) + 0.5).clamp_(0, 1)
        rim = (-((beyond_mm - rng.uniform(2, 7)) / rng.uniform(1.2, 3)).square()).exp_()
        rim *= rng.uniform(0, 0.9) * self._chance(0.6) * (self._smooth(left.shape, 1, 40) > -0.6)
        dark = specimen.painted(1 - left, self._grain(specimen, 1 - left).abs())
        dark = replace(dark, image=dark.image * (1 + rim))
        return dark.marked((left < 0.5) & (specimen.structures > 0), VOID)

    def small_vessel_disease(self, specimen: Specimen) -> Specimen:
        """Patches in the WM, or a confluent band around the ventricles. They stay WM."""
        rng, shape = self.rng, specimen.image.shape
        if specimen.levels is None or specimen.phantom:
            return specimen
        near = smoothed(specimen.among("lateral_ventricle"), rng.uniform(4, 8))
        band = (resize(near, shape) / rng.uniform(0.01, 0.1) + 1e-3).log_() * self._chance(0.7)
        field = (
            band.clamp_(-1.5, 3) + self._smooth(shape, 1, rng.uniform(5, 12)) - rng.uniform(0, 1)
        )
        away = gaussian_blur(specimen.among("cortex").float(), (1.5,) * 3) < 0.1
        share = (2 * field).clamp_(0, 1) * (specimen.among("wm") & away)
        share = gaussian_blur(share, (rng.uniform(0.6, 1),) * 3) * specimen.fractions[-1]
        water = torch.tensor(rng.uniform(0.15, 0.5))
        values = self._intensity(specimen, water, self._in_flair(water))
        return specimen.painted(share, values + self._grain(specimen, share))

    def marrow(self, specimen: Specimen) -> Specimen:
        """A thick skull with bright marrow, close to the brain. Unlike blood, it moves nothing."""
        rng, shape = self.rng, specimen.image.shape
        if specimen.levels is None:
            return specimen
        height = torch.from_numpy(distance_transform_edt(specimen.depth > 1)).float()
        height = gaussian_blur(height, (1,) * 3) + 0.4 * self._smooth(shape, 1, 20)
        inner, table, thickness = rng.uniform((0.3, 0.5, 4), (1.5, 2, 12))
        where = (3 * resize(self._region(specimen), shape) - 1).clamp_(0, 1)
        bone = (height - inner).clamp_(0, 1) * (inner + table + thickness + 2 - height).clamp_(0, 1)
        fat = (height - inner - table).clamp_(0, 1)
        fat *= (inner + table + thickness - height).clamp_(0, 1)
        level = specimen.levels[2] * rng.uniform(0.7, 1.5)
        values = level * (0.1 + 0.9 * fat * (1 + rng.uniform(0, 0.15) * self._smooth(shape, 1, 6)))
        share = bone * where * (specimen.structures <= ROW["outer_csf"])
        painted = specimen.painted(share, values + self._grain(specimen, share))
        return painted.made_of(share, 0, ROW["background"])

    def _intensity(self, specimen: Specimen, water: Tensor, flair: Tensor) -> Tensor:
        """A FLAIR nulls CSF but not other water, so its own map says how far it is above WM."""
        assert specimen.levels is not None
        csf, grey, white = specimen.levels
        if specimen.contrast == "FLAIR":
            return white * (1 + flair).clamp_min(csf / white)
        # Where CSF has little contrast, as in a PD scan, lesions still lie beyond GM.
        return white + water * max(csf - white, 2 * (grey - white), key=abs)

    def _in_flair(self, water: Tensor) -> Tensor:
        bright = self.rng.uniform(0.45, 1.1) * (2.5 * water.abs()).clamp_max(1.2)
        return bright.lerp(torch.tensor(-0.8), (5 * water - 3.7).clamp(0, 1))

    def _lesioned(
        self, specimen: Specimen, share: Tensor, water: Tensor, flair: Tensor
    ) -> Specimen:
        values = self._intensity(specimen, water, flair) + self._grain(specimen, share)
        return specimen.painted(share, values).marked(share > 0.5, LESION)

    def _emptied(self, specimen: Specimen, gone: Tensor) -> Specimen:
        gone = gone & (specimen.structures > 0)
        share = gaussian_blur(gone.float(), (self.rng.uniform(0.5, 0.9),) * 3)
        emptied = self._flooded(specimen, share * (1 - specimen.fractions[0]), ROW["outer_csf"])
        emptied = replace(emptied, depth=emptied.depth.where(~gone, emptied.depth.clamp_min(1)))
        was_brain = dilate(specimen.depth == 0) & ~specimen.among("lateral_ventricle")
        return emptied.marked(gone & was_brain, CAVITY)

    def _pushed_aside(self, specimen: Specimen, mask: Tensor) -> Specimen:
        """The mass effect of a `mask` at 2 mm. The skull stays."""
        if self._chance(0.25):
            return specimen
        cranium = specimen.structures > 0
        free = (2.2 * smoothed(cranium, 5) - 1.2).clamp_min_(0)
        slope = slope_of(gaussian_blur(mask.float(), (5,) * 3))
        pushed = specimen.around(specimen.moved(self.rng.uniform(60, 280) * slope * free), cranium)
        return specimen if pushed.levels is None else pushed

    def _within_brain(self, specimen: Specimen, mask: Tensor, edge_mm: float) -> Tensor:
        share = resize(mask, specimen.image.shape) * (specimen.depth < 2)
        return gaussian_blur(share * ~specimen.among("lateral_ventricle"), (edge_mm,) * 3)

    def _site(self, specimen: Specimen) -> Tensor:
        """A voxel (3,) of the brain, nearer the cube's middle than most."""
        brain = 4.0 * (specimen.structures[::4, ::4, ::4] > ROW["fourth_ventricle"]).nonzero()
        return self._central(brain, len(specimen.image))

    def _on_skull(self, specimen: Specimen) -> Tensor:
        near = smoothed(specimen.structures > 0, 5)
        return self._central(2.0 * ((near > 0.03) & (near < 0.25)).nonzero(), len(specimen.image))

    def _central(self, points: Tensor, side: int) -> Tensor:
        if not len(points):
            return torch.zeros(3)
        some = points[self.rng.integers(len(points), size=4)]
        return some[(some - side / 2).norm(dim=1).argmin()]

    def _turn(self, stretch: float) -> Tensor:
        turn = Rotation.from_quat(self.rng.normal(size=4)).as_matrix()
        return torch.from_numpy(turn * self.rng.uniform(1 - stretch, 1 + stretch, (3, 1))).float()

    def _distance_mm(self, specimen: Specimen, site: Tensor, rough_mm: float) -> Tensor:
        """From a site, in the measure of a random, uneven ellipsoid."""
        shape = specimen.image.shape
        cells = in_voxels(specimen.image[None]).resampled(2)
        offsets = torch.tensordot(
            self._turn(0.25), cells.points_mm() - site[:, None, None, None], 1
        )
        return resize(offsets.norm(dim=0) + rough_mm * self._smooth(cells.shape, 2, 14), shape)

    def _placed(self, specimen: Specimen, maps: Tensor, voxel_mm: float) -> Tensor:
        """A donor's maps (M, ...), the last its mask, turned and warped onto cells of 2 mm."""
        cells = in_voxels(specimen.image[None]).resampled(2)
        offsets = cells.points_mm() - self._site(specimen)[:, None, None, None]
        offsets += 2.5 * torch.stack([self._smooth(cells.shape, 2, 22) for _ in range(3)])
        centre = (maps[-1, ::2, ::2, ::2] > 0.5).nonzero().float().mean(0).nan_to_num() * 2
        points = torch.tensordot(self._turn(0.15) / voxel_mm, offsets, 1)
        return in_voxels(maps.float()).sample(points + centre[:, None, None, None], pad="zeros")
