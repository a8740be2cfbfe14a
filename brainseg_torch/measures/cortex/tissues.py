"""The tissues between which the cortex's surfaces run."""

import torch

from brainseg_torch.core.filters import resize
from brainseg_torch.core.tissues import GM, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.cortex.blades import with_blades
from brainseg_torch.measures.structures.fractions import MEMBERS, coarse_fractions

NEAR_1_MM = (0.8, 1.3)  # Other scans are resampled to 1 mm.
NUCLEI = ("hypointensity", "plexus", "putamen", "caudate", "pallidum", "thalamus", "accumbens")
# Of CSF, GM and WM, what the white surface encloses. With the hippocampus and the amygdala in it,
# the thin white matter under the entorhinal cortex cannot tear.
FILLED = (
    ("lateral_ventricle", "inferior_ventricle"),
    (*NUCLEI, "hippocampus", "amygdala"),
    ("wm", "ventral_dc"),
)


def near_1_mm(maps: Volume) -> Volume:
    is_even = all(NEAR_1_MM[0] < mm < NEAR_1_MM[1] for mm in maps.spacing_mm)
    return maps if is_even else maps.resampled(1)


def filled_fractions(head: Head) -> Volume:
    """Near 1 mm: the cerebral cortex, the filled white matter, and the left side."""
    fractions = coarse_fractions(head)
    by_key = {
        key: fraction
        for keys, stack in zip(MEMBERS, fractions.by_tissue, strict=True)
        for key, fraction in zip(keys, stack, strict=True)
    }
    groups = [torch.stack([by_key[key] for key in keys]).sum(0) for keys in FILLED]
    fine = resize(torch.stack([*groups, by_key["cortex"], fractions.left]), head.labels.shape)
    solid = (fine[:3] * head.fractions).sum(0).masked_fill(head.excluded, 1)
    maps = torch.stack([fine[3] * head.fractions[GM], solid, fine[4], head.fractions[WM]])
    grid = near_1_mm(head.corrected.with_data(torch.cat([maps, head.corrected.data])))
    restored = with_blades(grid.with_data(grid.data[:2]), grid.data[4:], grid.data[3])
    return grid.with_data(torch.cat([restored.data, grid.data[2:3]]))


def sheet_fractions(head: Head) -> Volume:
    """Without surfaces: the cerebral cortex, and white matter with the grey that lies within it."""
    proportions = dict(zip(MEMBERS[GM], coarse_fractions(head).by_tissue[GM], strict=True))
    coarse = torch.stack(
        [proportions["cortex"], torch.stack([proportions[key] for key in NUCLEI]).sum(0)]
    )
    fractions = resize(coarse, head.labels.shape) * head.fractions[GM]
    fractions[1] += head.fractions[WM]
    return head.corrected.with_data(fractions)
