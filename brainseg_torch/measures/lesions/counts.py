"""Count lesions, and say where each lies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import components, dilate
from brainseg_torch.measures.lesions.evidence import LOWER_PARTS

LOCATIONS = ("periventricular", "juxtacortical", "deep", "infratentorial")
PERIVENTRICULAR, JUXTACORTICAL, DEEP, INFRATENTORIAL = range(4)


@dataclass(frozen=True)
class LesionCounts:
    """N lesions, largest first: their `voxels` (N,), `centres` (N, 3) and `locations` (N,)."""

    voxels: Tensor
    centres: Tensor
    locations: Tensor


def count_lesions(lesions: Tensor, anatomy: Tensor) -> LesionCounts:
    """A lesion is infratentorial if most of it is, and else named after what it touches."""
    places, pieces = lesions.nonzero(), components(lesions)[lesions] - 1
    voxels = pieces.bincount()

    def fraction_in(region: Tensor) -> Tensor:
        return pieces.bincount(region[lesions].float()) / voxels

    by_ventricle = dilate(
        anatomy[ROW["lateral_ventricle"]] + anatomy[ROW["inferior_ventricle"]] > 0.4
    )
    locations = torch.full_like(voxels, DEEP)
    locations[fraction_in(resize(anatomy[ROW["cortex"]], lesions.shape) > 0.3) > 0] = JUXTACORTICAL
    locations[fraction_in(pick(by_ventricle, lesions.shape)) > 0] = PERIVENTRICULAR
    locations[fraction_in(pick(anatomy[LOWER_PARTS].sum(0), lesions.shape)) > 0.5] = INFRATENTORIAL
    centres = places.new_zeros(len(voxels), 3).index_add_(0, pieces, places) // voxels[:, None]
    order = voxels.argsort(descending=True, stable=True)
    return LesionCounts(voxels[order], centres[order], locations[order])
