"""Simulate an MRI of any contrast, with its true tissue fractions, from a head map."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.core.tissues import PRIOR_CLASSES
from brainseg_torch.simulation.contrasts import CONTRASTS, draw_levels
from brainseg_torch.simulation.draws import Draws
from brainseg_torch.simulation.headmaps import DISTANCES, LAYERS, MATERIAL, HeadMap

Shape = tuple[int, int, int]
CLASS_MATERIALS = {
    "outer_csf": ("csf",),
    "ventricle": ("ventricle", "plexus"),
    "cortex": ("cortex", "cerebellum"),
    "deep_gm": ("striatum", "thalamus", "pallidum"),
    "wm": ("wm", "stem", "wm_lesion"),
}


@dataclass(frozen=True)
class SimulatedHead:
    """A scan (X, Y, Z) and the fractions (6, X, Y, Z) of `PRIOR_CLASSES` in it."""

    image: Tensor
    fractions: Tensor


class HeadSimulator(Draws):
    """Draws heads from one seeded stream of random numbers.

    A `tidy` head is whole, upright and healthy, and has only bias and noise as artefacts.
    """

    def __call__(
        self,
        head: HeadMap,
        shape: Shape,
        spacing_mm: float,
        *,
        shift_mm: float = 0,
        contrast: str | None = None,
    ) -> SimulatedHead:
        """Simulate a grid whose centre is up to `shift_mm` from the brain's along each axis."""
        contrast = contrast or str(self.rng.choice(list(CONTRASTS), p=[0.46, 0.2, 0.17, 0.17]))
        offset = self.rng.uniform(-shift_mm, shift_mm, 3)
        materials = self._sample(head, shape, spacing_mm, offset)
        image = self._synthesise(materials, contrast, spacing_mm)
        fractions = class_fractions(materials)
        image = self._acquire(image, contrast, spacing_mm)
        kept = (materials[MATERIAL["stripped"]] <= 0.5) & self._view(shape, spacing_mm, offset)
        fractions = fractions * kept
        fractions[0] = 1 - fractions[1:].sum(0)
        return SimulatedHead(image * kept, fractions)

    def _anatomy(self) -> Tensor:
        """A table from codes to materials that varies the CSF, the dura and the scalp."""
        rng, m = self.rng, MATERIAL
        table = torch.arange(len(m))[:, None, None].repeat(1, DISTANCES, LAYERS)
        table[m["muscle"], :, rng.integers(1, LAYERS) :] = m["fat"]
        if self._chance(0.3):  # A young head: the skull is close to the brain.
            reach = rng.integers(2, 5)
            table[m["csf"], reach:] = m["bone"]
            table[m["csf"], reach] = m["dura"]
        if self._chance(0.3):  # Narrow sulci.
            table[m["csf"], 0, 1] = m["cortex"]
        if self._chance(0.4):
            table[m["csf"], 2:, 2] = m["dura"]
        elif self._chance(0.5):
            table[m["bone"], : rng.integers(2, 5)] = m["dura"]
        if self._chance(0.12):  # Large ventricles.
            table[[m["wm"], m["wm_lesion"]], :, rng.integers(1, LAYERS) :] = m["ventricle"]
        if self._chance(0.2):  # Skull stripping, from tight to generous.
            table[:, rng.integers(1, 6) :] = m["stripped"]
            if self._chance(0.5):
                table[m["vessel"] :, 1:] = table[m["air"]] = m["stripped"]
        return table.flatten()

    def _sample(self, head: HeadMap, shape: Shape, spacing_mm: float, offset: np.ndarray) -> Tensor:
        """Material fractions (M, X, Y, Z), from eight points in each voxel of a warped grid."""
        rng = self.rng
        angles = rng.normal(0, [2, 2, 2] if self.tidy else [14, 7, 7])
        scale = 1 if self.tidy else rng.uniform(0.88, 1.2) * rng.uniform(0.92, 1.08, 3)
        linear = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * scale
        linear[0] *= rng.choice([-1, 1])
        matrix = torch.from_numpy(linear).float()
        axes = [
            (torch.arange(n) - (n - 1) / 2) * spacing_mm + o
            for n, o in zip(shape, offset, strict=True)
        ]
        points = torch.stack(torch.meshgrid(*axes, indexing="ij")).float()
        points += 2.5 * torch.stack([self._smooth(p.shape, spacing_mm, 35) for p in points])
        points = matrix @ points.flatten(1) + head.centre[:, None] + 0.5
        table, (x, y, z) = self._anatomy(), head.codes.shape
        fractions = torch.zeros(len(MATERIAL), points.shape[1])
        eighth = torch.full((1, points.shape[1]), 0.125)
        for corner in torch.cartesian_prod(*[torch.tensor([-0.25, 0.25]) * spacing_mm] * 3):
            i, j, k = (points + (matrix @ corner)[:, None]).int()
            flat = (i.clamp_(0, x - 1) * y + j.clamp_(0, y - 1)) * z + k.clamp_(0, z - 1)
            codes = head.codes.flatten().index_select(0, flat).int()
            fractions.scatter_add_(0, table.index_select(0, codes)[None], eighth)
        return fractions.unflatten(1, shape)

    def _synthesise(self, materials: Tensor, contrast: str, spacing_mm: float) -> Tensor:
        """The ideal image, with texture in the tissues that the maps lump together."""
        rng, m, shape = self.rng, MATERIAL, materials.shape[1:]
        levels = torch.from_numpy(draw_levels(contrast, rng))
        if self._chance(0.2):
            levels[m["vessel"] : m["stripped"]] *= 1 + 0.3 * self._noise(10).clamp(-2, 2)
        image = torch.tensordot(levels, materials, 1)

        def patches(scale_mm: float, rarity: float) -> Tensor:
            return (3 * (self._smooth(shape, spacing_mm, scale_mm) - rarity)).clamp(0, 1)

        for host, guest, scale_mm, rarity in (
            ("muscle", "fat", rng.uniform(4, 14), rng.uniform(0, 1.2)),
            ("bone", "marrow", rng.uniform(6, 25), rng.uniform(0.3, 2.5)),
            ("csf", "dura", rng.uniform(3, 6), rng.uniform(0.8, 3)),
        ):
            step = levels[m[guest]] - levels[m[host]]
            image += step * materials[m[host]] * patches(scale_mm, rarity)
        brain = materials[m["ventricle"] : m["vessel"]].sum(0)
        if self._chance(0.15):  # A tumour or an infarct, which stays part of the brain.
            level = rng.uniform(0.3, 1.2) * float(levels[m["csf"] : m["vessel"]].max())
            image += (level - image) * brain * patches(30, 1.5)
        roughness = brain * rng.uniform(0, 0.03) + (1 - brain) * rng.uniform(0, 0.15)
        return image * (1 + roughness * self._smooth(shape, spacing_mm, rng.uniform(4, 12)))

    def _acquire(self, image: Tensor, contrast: str, spacing_mm: float) -> Tensor:
        """Simulate acquisition: bias, blur, thick slices, Rician noise and a display curve."""
        rng, shape = self.rng, image.shape
        strength = 0.06 if self.tidy else rng.uniform(0, 0.5) ** 2
        image = image * (strength * self._smooth(shape, spacing_mm, rng.uniform(60, 160))).exp()
        if self._chance(0.3):
            image = gaussian_blur(image, (rng.uniform(0.5, 1.5) / spacing_mm,) * 3)
        sigma = 0.03 if self.tidy else rng.uniform(0.05, 0.32) ** 2 * min(1, 1.3 / spacing_mm)
        sigma *= 2 if contrast == "T2" else 1
        floor = 0 if self.tidy else rng.uniform(0, 2.5) * sigma
        image = ((image + sigma * self._noise(*shape)) ** 2 + floor**2).sqrt()
        if self._chance(0.25):
            sliced, axis = list(shape), rng.integers(3)
            sliced[axis] = round(shape[axis] * min(1, spacing_mm / rng.uniform(2.5, 7)))
            image = resize(resize(image, sliced), shape)
        if contrast == "T1" and self._chance(0.1):  # MP2RAGE: noise wherever there is no signal.
            static = rng.uniform(0.45, 0.8) + 0.3 / spacing_mm * self._noise(*shape)
            silent = (1 - image / rng.uniform(0.05, 0.15)).clamp(0, 1)
            image = torch.lerp(image, static, silent).clamp(0, 1.3)
        return image ** rng.uniform(0.75, 1.3) if self._chance(0.3) else image

    def _view(self, shape: Shape, spacing_mm: float, offset: np.ndarray) -> Tensor:
        """The voxels that a tight field of view, a slab or defacing leaves."""
        rng = self.rng
        axes = [
            (torch.arange(n) - n / 2) * spacing_mm + o for n, o in zip(shape, offset, strict=True)
        ]
        x, y, z = torch.meshgrid(*axes, indexing="ij")
        seen = torch.ones(shape, dtype=torch.bool)
        if self._chance(0.35):
            seen &= z > -rng.uniform(35, 110)
        if self._chance(0.15):
            seen &= z < rng.uniform(25, 80)
        if self._chance(0.2):
            seen &= x.abs() < rng.uniform(62, 90)
        if self._chance(0.06):
            seen &= (y - rng.uniform(-30, 30)).abs() < rng.uniform(35, 90)
        if self._chance(0.2):
            seen &= y - z < rng.uniform(95, 130)
        return seen


def class_fractions(materials: Tensor) -> Tensor:
    """Sum material fractions (M, ...) into `PRIOR_CLASSES`."""
    table = torch.zeros(len(PRIOR_CLASSES), len(MATERIAL))
    for name, members in CLASS_MATERIALS.items():
        table[PRIOR_CLASSES.index(name), [MATERIAL[member] for member in members]] = 1
    table[0] = 1 - table.sum(0)
    return torch.tensordot(table, materials, 1)
