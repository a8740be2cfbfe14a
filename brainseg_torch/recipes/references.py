"""Heads whose labels come from FreeSurfer: SynthSeg's and SynthSR's maps, and AOMIC's scans."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.morphology import bounding_box, dilate, erode
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.simulation.brains import GUESTS, SIDES
from brainseg_torch.simulation.labelled_heads import LabelledHead, encode_labels

MARGIN = (24, 24, 24)  # Voxels of the head that are kept around the brain.
CSF = PARTS["outer_csf"].numbers[0]
PLEXUS, HYPOINTENSITY, CORPUS_CALLOSUM = (31, 63), 77, range(251, 256)


def skull_outline(teacher: Any, image: Volume) -> Tensor:
    """The starting model has a second network for the mask, which has seen more skulls."""
    return teacher.extract(image)[0]


def from_label_map(path: Path) -> LabelledHead:
    """A SynthSeg map, with a falx and a tentorium drawn in."""
    numbers = read_image(path).volume.data[0]
    box = bounding_box(erode((numbers > 0) & (numbers < 200)), MARGIN)
    return LabelledHead(encode_labels(numbers[box], meninges=True))


def from_brain_map(path: Path) -> LabelledHead:
    """A SynthSR map, in FreeSurfer's protocol. It has no skull, and does not tell the sides."""
    numbers = pad(read_image(path).volume.data[0].long(), (8,) * 6)
    numbers[torch.isin(numbers, torch.tensor(PLEXUS))] = GUESTS["plexus"][1][0]
    numbers.masked_fill_(erode(dilate(numbers > 0, 5), 4) & (numbers == 0), CSF)
    codes = encode_labels(numbers, meninges=False)
    return LabelledHead(codes - codes % SIDES)


@torch.no_grad()
def from_freesurfer(scan: Path, labels: Path, teacher: Any) -> LabelledHead:
    """FreeSurfer leaves the CSF around the brain unlabelled, so a brain mask bounds that."""
    image, numbers = read_image(scan).volume, read_image(labels).volume.data[0].long()
    image = standardised(image)
    left, right = PARTS["cortex"].numbers
    numbers = torch.where(numbers >= 1000, torch.where(numbers < 2000, left, right), numbers)
    numbers[torch.isin(numbers, torch.tensor(PLEXUS))] = GUESTS["plexus"][1][0]
    numbers[numbers == HYPOINTENSITY] = GUESTS["wm_lesion"][1][0]
    left, right = PARTS["wm"].numbers
    callosum = torch.isin(numbers, torch.tensor(CORPUS_CALLOSUM))
    numbers[callosum] = torch.where(dilate(numbers == left, 2), left, right)[callosum]
    mask = skull_outline(teacher, image.to(teacher.device)).cpu()
    mask |= erode(dilate(numbers > 0, 3), 3)
    numbers.masked_fill_(mask & (numbers == 0), CSF)
    box = bounding_box(mask, MARGIN)
    codes = encode_labels(numbers[box], meninges=False)
    return LabelledHead(codes, [image.data[0][box]], [image.spacing_mm])
