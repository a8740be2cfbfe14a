"""Vary a labelled head's anatomy, and synthesise it in a random contrast."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.simulation.brains import SHADES, SUBSTANCE
from brainseg_torch.simulation.contrasts import draw_levels, substances_among
from brainseg_torch.simulation.draws import Draws
from brainseg_torch.simulation.headmaps import MATERIAL
from brainseg_torch.simulation.labelled_heads import (
    DEPTHS,
    KINDS,
    MENINGES,
    kind_of,
    shades_of,
    structure_of_kinds,
    tissue_of_structures,
)

CONTRAST_FREQUENCIES = {"T1": 0.38, "T2": 0.22, "PD": 0.17, "FLAIR": 0.23}
TOUCHING = SHADES - 1  # The shade of white matter, or of a sulcus, that touches the cortex.


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a flat table, but faster."""
    return table.index_select(0, index.flatten()).view_as(index)


class SyntheticImage(NamedTuple):
    """An ideal image (X, Y, Z), the kinds that it shows, and its contrast's name."""

    image: Tensor
    kinds: Tensor
    contrast: str


class Synthesiser(Draws):
    """Synthesises an image of 1 mm voxels from a label map."""

    def __call__(self, kinds: Tensor, depth: Tensor, *, phantom: bool) -> SyntheticImage:
        """In a `phantom` each tissue has one intensity, and what looks white is white matter."""
        rng, shape = self.rng, kinds.shape
        contrast = str(
            rng.choice(list(CONTRAST_FREQUENCIES), p=list(CONTRAST_FREQUENCIES.values()))
        )
        texture = self._smooth(shape, 1, rng.uniform(2.5, 5))
        patches = self._smooth(shape, 1, rng.uniform(6, 16))
        varied = (texture + 0.5 * patches > rng.uniform(-1.5, 1.5)).int()
        kinds = look_up(self._anatomy(phantom), (kinds * DEPTHS + depth) * 2 + varied)
        levels, roughness = self._levels(contrast, phantom)
        image = look_up(levels, kinds).addcmul_(
            look_up(roughness, kinds), texture.add_(patches, alpha=rng.uniform(0.3, 1))
        )
        if not phantom and self._chance(0.25):  # Lesions, which stay white matter.
            blobs = (3 * (patches - rng.uniform(0.8, 1.8))).clamp_(0, 1)
            image.lerp_(levels[kind_of("wm_lesion")], blobs * (kinds // SHADES == SUBSTANCE["wm"]))
        return SyntheticImage(image.clamp_min_(0), kinds, contrast)

    def _anatomy(self, phantom: bool) -> Tensor:
        """From (kind, depth, one of two variants) to another kind."""
        rng = self.rng
        table = torch.arange(KINDS, dtype=torch.int32)[:, None, None].repeat(1, DEPTHS, 2)
        table[kind_of("muscle", int(rng.integers(1, SHADES))) : shades_of("muscle").stop] = kind_of(
            "fat"
        )
        table[kind_of("muscle"), :, 1] = kind_of("fat")
        if self._chance(0.35):  # A young head: the skull is close to the brain.
            reach = int(rng.integers(3, 6))
            for csf in (shades_of("outer_csf"), shades_of("csf")):
                table[csf, reach:], table[csf, reach] = kind_of("bone"), kind_of("dura")
        if self._chance(0.7):
            table[kind_of("bone", 1)] = kind_of("dura")
        if self._chance(0.3):
            table[kind_of("csf"), 2:] = kind_of("dura", MENINGES)
        if self._chance(0.7 if phantom else 0.45):  # Tight sulci.
            table[kind_of("outer_csf", TOUCHING), :, 1] = kind_of("cortex")
        if self._chance(0.6 if phantom else 0.25):  # A thick cortex.
            table[kind_of("wm", TOUCHING), :, 1] = kind_of("cortex", TOUCHING)
        if phantom:
            table[shades_of("claustrum")] = kind_of(str(rng.choice(["wm", "putamen"])))
            table[shades_of("pallidum"), :, : rng.integers(3)] = kind_of("wm")
            table[kind_of("thalamus", int(rng.integers(1, SHADES + 1))) : kind_of("caudate")] = (
                kind_of("wm")
            )
            table[shades_of("cerebellum"), :, 0][rng.integers(SHADES) :] = kind_of("cerebellar_wm")
            table[shades_of("ventral_dc"), :, 1] = kind_of("thalamus")
        return table.flatten()

    def _levels(self, contrast: str, phantom: bool) -> tuple[Tensor, Tensor]:
        """Each kind's brightness (KINDS,), and how much texture it has."""
        rng, materials = self.rng, draw_levels(contrast, self.rng)
        brain, brain_roughness = substances_among(materials, contrast, rng)
        levels = torch.from_numpy(np.concatenate([brain.ravel(), materials.repeat(SHADES)]))
        outside = rng.uniform(0, 0.2) * (materials + 0.3 * (materials > 0))
        roughness = np.concatenate([brain_roughness.ravel(), outside.repeat(SHADES)])
        csf, grey = float(levels[kind_of("outer_csf")]), float(levels[kind_of("cortex")])
        dura = float(materials[MATERIAL["dura"]])
        if contrast == "T1" and self._chance(0.4):  # Dura and slow blood look like cortex.
            dura = grey * rng.uniform(0.7, 1.15 if self._chance(0.8) else 2.2)
            levels[shades_of("vessel")] = dura
        levels[shades_of("dura")], levels[shades_of("csf")] = dura, csf
        levels[kind_of("dura", MENINGES)] = csf + (dura - csf) * rng.uniform(0.3, 1)
        if not phantom:
            return levels, torch.from_numpy(roughness).float()
        tissue = tissue_of_structures()[structure_of_kinds()]
        pure = torch.tensor([0, float(materials[MATERIAL["csf"]]), grey, 1])
        is_tissue = (tissue > 0) & (torch.arange(KINDS) != kind_of("dura", MENINGES))
        return levels.where(~is_tissue, pure[tissue]), torch.zeros(KINDS)
