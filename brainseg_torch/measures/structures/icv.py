"""The intracranial volume: all that lies inside the skull, however much of it is brain."""

import math

from brainseg_torch.core.filters import coarser, pick, resize
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.tissues import BACKGROUND
from brainseg_torch.measures.contract import Head

SHELL_MM = 3


def has_skull(head: Head) -> bool:
    """Whether the scan has signal in most of a shell 6 to 12 mm outside the brain."""
    prepared, scan = head.segmentation.prepared, head.images[0]
    brain = prepared.brain.new_zeros(scan.shape)
    brain[prepared.box] = prepared.brain
    shape = coarser(scan.shape, scan.spacing_mm, SHELL_MM)
    brain = pick(brain, shape)
    shell = pick(scan.data[0], shape)[dilate(brain, 4) & ~dilate(brain, 2)]
    # A value that fills half of the shell is its median.
    return bool(len(shell)) and bool((shell == shell.median()).float().mean() < 0.5)


def intracranial_ml(head: Head) -> float | None:
    """The volume from the tissue prior, which follows the skull. None for a stripped scan."""
    if not has_skull(head):
        return None
    prepared = head.segmentation.prepared
    tissue_prior = prepared.initial_prior
    near = dilate(resize(prepared.brain.to(tissue_prior), tissue_prior.shape[1:]) > 0.5, 2)
    inside = ((1 - tissue_prior[BACKGROUND]) * near).mean() * math.prod(prepared.brain.shape)
    if head.model.prior_network is not None:  # Its mask holds more CSF than it expects.
        inside = inside.maximum(prepared.brain.sum())
    return round(float(inside.detach()) * head.voxel_ml, 1)
