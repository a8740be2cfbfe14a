"""Brains whose structures are known, coded so that one table look-up gives their intensities."""

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS, ROW
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import dilate, erode

# Tissues that look different from the structure that they are labelled as: that structure, and
# FreeSurfer's numbers for them.
GUESTS = {
    "plexus": ("lateral_ventricle", (163, 164, 136, 137)),
    "wm_lesion": ("wm", (25, 57)),
    "perivascular": ("putamen", (30, 62)),
    "claustrum": ("wm", ()),
    "rim": ("wm", ()),
}
SUBSTANCE = {name: index for index, name in enumerate([*PARTS, *GUESTS])}
PART_OF = [*range(len(PARTS)), *(ROW[host] for host, _ in GUESTS.values())]
SHADES = 4
UNKNOWN_SIDE, RIGHT_SIDE, LEFT_SIDE = range(3)
SIDES = 3


def _look_up(numbers: Tensor) -> tuple[Tensor, Tensor]:
    substance, side = torch.zeros(2, 3000, dtype=torch.uint8)
    for key, part in PARTS.items():
        substance[list(part.numbers)] = SUBSTANCE[key]
        if len(part.numbers) == 2:
            side[part.numbers[0]], side[part.numbers[1]] = LEFT_SIDE, RIGHT_SIDE
    for key, (_, listed) in GUESTS.items():
        substance[list(listed)] = SUBSTANCE[key]
    substance[72], substance[85] = SUBSTANCE["outer_csf"], SUBSTANCE["ventral_dc"]
    return substance[numbers], side[numbers]


def encode_brain(numbers: Tensor) -> Tensor:
    """From a 1 mm map in FreeSurfer's numbers to (substance * SHADES + shade) * SIDES + side.

    A substance is one of `PARTS` or `GUESTS`. A shade is one of four subclasses of it, by position.
    In GM it tells how much WM is near, in WM how much cortex, and in a ventricle's rim how near the
    ventricle is. In outer CSF it tells whether the voxel is deep in a sulcus and touches the cortex
    (3), within the brain's envelope (2), or just outside it (1).
    """
    substance, side = _look_up(numbers.long())

    def among(*names: str) -> Tensor:
        chosen = torch.zeros(len(SUBSTANCE), dtype=torch.bool)
        chosen[[SUBSTANCE[name] for name in names]] = True
        return chosen[substance.int()]

    def nearness(mask: Tensor, sigma_mm: float) -> Tensor:
        return gaussian_blur(mask.float(), (sigma_mm,) * 3)

    def shades(fraction: Tensor) -> Tensor:
        return (fraction * 2 * SHADES).clamp(0, SHADES - 1).byte()

    white, cortex, csf = (
        among("wm", "cerebellar_wm", "ventral_dc"),
        among("cortex"),
        among("outer_csf"),
    )
    ventricles, tissue = among("lateral_ventricle", "plexus"), substance > SUBSTANCE["outer_csf"]
    envelope, lining = erode(dilate(tissue, 4), 4), dilate(ventricles)
    shade = torch.where(white, shades(nearness(cortex, 2)), shades(nearness(white, 2.5)))
    in_sulcus = erode(envelope) & dilate(cortex)
    shade = torch.where(csf, dilate(envelope).byte() + envelope.byte() + in_sulcus.byte(), shade)
    putamen, cerebral = dilate(among("putamen")), among("wm")
    inner = dilate(among("pallidum", "caudate", "accumbens", "amygdala"), 5)
    claustrum = cerebral & dilate(putamen, 2) & ~putamen & dilate(cortex, 4) & ~inner
    rim = cerebral & dilate(lining, 2)
    shade = torch.where(rim, 1 + lining.byte() + dilate(lining).byte(), shade)
    substance[claustrum], substance[rim] = SUBSTANCE["claustrum"], SUBSTANCE["rim"]
    return (substance.short() * SHADES + shade) * SIDES + side
