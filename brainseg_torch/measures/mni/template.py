"""The template, MNI152NLin2009cAsym, and the maps by which a brain is registered to it."""

import torch
from torch import Tensor, nn

from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import sharpened_fractions
from brainseg_torch.preprocess.diffeomorphic import Level, Warp, register_diffeomorphic
from brainseg_torch.preprocess.registration import register_linear

SPACE = "MNI152NLin2009cAsym"
SHAPE, ORIGIN_MM = (193, 229, 193), (-96, -132, -78)
BRAIN_BOX = slice(12, 180), slice(12, 216), slice(0, 168)  # With 10 mm to spare.
MAPS_SHAPE = (84, 102, 84)
# The channels that are registered. Adjacent structures are in different ones, so that their
# boundary shows. Outer CSF is in none, since skull stripping removes it.
MATCHED = (
    ("cortex",),
    ("wm", "hypointensity"),
    ("lateral_ventricle", "inferior_ventricle", "third_ventricle", "fourth_ventricle", "plexus"),
    ("cerebellum", "hippocampus", "caudate", "accumbens", "pallidum"),
    ("cerebellar_wm", "stem", "ventral_dc"),
    ("thalamus", "putamen", "amygdala"),
)
LEVELS = (Level(6, 16, 9, 4), Level(3.5, 12, 5, 2.4), Level(2, 6, 3, 1.7))


def standard_grid(data: Tensor) -> Volume:
    """Maps (C, ...) over the template's whole field of view."""
    affine = torch.eye(4, dtype=torch.float64)
    affine[:3, 3] = torch.tensor(ORIGIN_MM)
    return Volume(torch.empty(0, *SHAPE), affine).with_data(data)


def in_brain_box(data: Tensor) -> Volume:
    return standard_grid(torch.empty(0, *SHAPE)).crop(BRAIN_BOX).with_data(data)


def matched_maps(head: Head) -> Volume:
    """The fractions of the groups in `MATCHED`, at 2 mm. They mean the same in any contrast."""
    parts = sharpened_fractions(head.anatomy).fractions(head.fractions)
    maps = [torch.stack([parts[key] for key in group]).sum(0) for group in MATCHED]
    return head.corrected.with_data(torch.stack(maps))


def match_linear(fixed: Volume, moving: Volume, weight: Tensor) -> Tensor:
    """The affine (4, 4) between two sets of `matched_maps`."""

    def outlined(maps: Volume, filling: Tensor | int) -> Volume:
        background = (1 - maps.data.sum(0) - filling).clamp_min(0)
        return maps.with_data(torch.cat([background[None], maps.data])).resampled(4)

    return register_linear(outlined(fixed, 0), outlined(moving, 1 - weight))


def match(fixed: Volume, moving: Volume, weight: Tensor) -> Warp:
    """Register two sets of `matched_maps`: by an affine, and then by a diffeomorphism."""
    matrix = match_linear(fixed, moving, weight)
    return register_diffeomorphic(fixed, moving, matrix, weight, LEVELS)


class Template(nn.Module):
    """The template's `matched_maps`, and the nearest cortical region of each voxel of its box.

    A region is numbered as in FreeSurfer's table, less 1000 or 2000.
    """

    maps: Tensor
    regions: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("maps", torch.zeros(len(MATCHED), *MAPS_SHAPE))
        shape = [part.stop - part.start for part in BRAIN_BOX]
        self.register_buffer("regions", torch.zeros(1, *shape, dtype=torch.uint8))

    def brain(self) -> Volume:
        """Its mask, without the outer CSF."""
        return in_brain_box(self.maps.sum(0, keepdim=True) > 0.5)
