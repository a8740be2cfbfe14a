"""A whole head in any contrast, with its true tissue fractions, from a head map."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.tissues import PRIOR_CLASSES
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.contrasts import CONTRASTS, draw_levels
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


class HeadSimulator(Acquisition):
    """Draws heads from one seeded stream of random numbers.

    A `tidy` head is whole, sharp, upright and of its own size, with mild bias and little noise.
    """

    def __init__(self, seed: int, *, tidy: bool = False) -> None:
        super().__init__(seed)
        self.tidy = tidy

    def __call__(
        self, head: HeadMap, shape: Shape, spacing_mm: float, *, contrast: str | None = None
    ) -> SimulatedHead:
        """Simulate a grid around the brain's centre."""
        rng = self.rng
        contrast = contrast or str(rng.choice(list(CONTRASTS), p=[0.46, 0.2, 0.17, 0.17]))
        offset = rng.uniform(-1, 1, 3) * (0 if self.tidy else 5)
        materials = self._sample(head, shape, spacing_mm, offset)
        image = self._synthesise(materials, contrast, spacing_mm)
        strength, noise = (0.06, 0.03) if self.tidy else rng.uniform((0, 0.05), (0.4, 0.3)) ** 2
        image = image * self.uneven_gain(shape, spacing_mm, strength).exp()
        if self._varies(0.5):
            image = gaussian_blur(image, (rng.uniform(0.4, 1) / spacing_mm,) * 3)
        image = self.noisy(image, noise * (2 if contrast == "T2" else 1), 0)
        fractions = class_fractions(materials)
        fractions[0] = 1 - fractions[1:].sum(0)
        return SimulatedHead(image * (materials[MATERIAL["stripped"]] <= 0.5), fractions)

    def _varies(self, probability: float) -> bool:
        return not self.tidy and self._chance(probability)

    def _anatomy(self) -> Tensor:
        """A table from codes to materials, which varies the sulci, the scalp and its removal."""
        table = torch.arange(len(MATERIAL))[:, None, None].repeat(1, DISTANCES, LAYERS)
        table[MATERIAL["muscle"], :, self.rng.integers(1, LAYERS) :] = MATERIAL["fat"]
        if self._varies(0.5):  # Narrow sulci, as in the young.
            table[MATERIAL["csf"], 0, 1] = MATERIAL["cortex"]
        if self._varies(0.4):
            table[:, self.rng.integers(1, 6) :] = MATERIAL["stripped"]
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
        roughness = brain * rng.uniform(0, 0.03) + (1 - brain) * rng.uniform(0, 0.15)
        return image * (1 + roughness * self._smooth(shape, spacing_mm, rng.uniform(4, 12)))


def class_fractions(materials: Tensor) -> Tensor:
    """Sum material fractions (M, ...) into `PRIOR_CLASSES`."""
    table = torch.zeros(len(PRIOR_CLASSES), len(MATERIAL))
    for name, members in CLASS_MATERIALS.items():
        table[PRIOR_CLASSES.index(name), [MATERIAL[member] for member in members]] = 1
    table[0] = 1 - table.sum(0)
    return torch.tensordot(table, materials, 1)
