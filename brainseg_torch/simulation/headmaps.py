"""Whole-head label maps, recoded so that one table look-up can vary their anatomy."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.morphology import bounding_box, dilate, erode

# FreeSurfer's numbers, and those above 500 that the SynthSeg maps give to the rest of the head.
LABELS = {
    "air": (0,),
    "csf": (24,),
    "ventricle": (4, 5, 14, 15, 43, 44, 72),
    "cortex": (3, 42, 17, 18, 53, 54),
    "cerebellum": (8, 47),
    "striatum": (11, 12, 26, 50, 51, 58),
    "thalamus": (10, 49),
    "pallidum": (13, 52),
    "wm": (2, 41, 7, 46, 85),
    "stem": (16, 28, 60),
    "wm_lesion": (25, 57),
    "plexus": (30, 62, 136, 137, 163, 164),
    "vessel": (502, 514),
    "eye": (506,),
    "muscle": (507, 508, 517, 530),
    "mucosa": (509,),
    "skin": (511,),
    "cord": (512,),
    "bone": (515,),
    "marrow": (516,),
    "dura": (),
    "fat": (),
    "stripped": (),
}
MATERIAL = {name: index for index, name in enumerate(LABELS)}
DISTANCES, LAYERS = 8, 4


@dataclass(frozen=True)
class HeadMap:
    """A head at 1 mm in RAS order. A code is (material * DISTANCES + distance) * LAYERS + layer.

    `distance` is in millimetres from the brain's envelope. `layer` tells, in CSF, whether the
    voxel touches the brain (1), the skull (2) or both (3); in muscle, how near the skin it is;
    and in the brain, how near a ventricle.
    """

    codes: Tensor
    centre: Tensor

    def materials(self) -> Tensor:
        return (self.codes // (DISTANCES * LAYERS)).byte()


def _among(materials: Tensor, first: str, last: str) -> Tensor:
    return (materials >= MATERIAL[first]) & (materials <= MATERIAL[last])


def _nearness(mask: Tensor, steps: list[int]) -> Tensor:
    count = torch.zeros_like(mask, dtype=torch.uint8)
    for step in steps:
        mask = dilate(mask, step)
        count += mask
    return count


def read_materials(path: Path) -> Tensor:
    """The materials (X, Y, Z) of a FreeSurfer-numbered 1 mm label map."""
    image = nib.as_closest_canonical(nib.load(path))
    table = np.zeros(1000, np.uint8)
    for name, labels in LABELS.items():
        table[list(labels)] = MATERIAL[name]
    return torch.from_numpy(np.ascontiguousarray(table[np.asarray(image.dataobj).astype(np.int16)]))


def encode_head(materials: Tensor) -> HeadMap:
    """Add the distances that `HeadMap` describes."""
    materials = torch.nn.functional.pad(materials[bounding_box(erode(materials > 0))], (6,) * 6)
    tissue = _among(materials, "ventricle", "plexus")
    envelope = erode(dilate(tissue, 4), 4)
    distance = DISTANCES - 1 - envelope.byte() - _nearness(envelope, [1, 1, 1, 1, 1, 2])
    # Some maps have specks of air in the CSF.
    inside = erode(dilate(_among(materials, "csf", "plexus"), 2), 2)
    materials = materials.masked_fill(inside & (materials == 0), MATERIAL["csf"])
    skull = ~_among(materials, "csf", "plexus") & (materials != MATERIAL["cord"])
    layer = dilate(tissue).byte() + 2 * dilate(skull).byte()
    layer = torch.where(tissue, _nearness(materials == MATERIAL["ventricle"], [2, 2, 3]), layer)
    near_skin = _nearness(materials == MATERIAL["skin"], [2, 2, 4])
    layer = torch.where(materials == MATERIAL["muscle"], near_skin, layer)
    codes = (materials.short() * DISTANCES + distance) * LAYERS + layer
    return HeadMap(codes, tissue.nonzero().float().mean(0))
