"""Real gliomas and real infarcts' shapes, ready to be painted into other heads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.morphology import bounding_box, dilate, erode
from brainseg_torch.io.images import read_image
from brainseg_torch.simulation.brains import SIDES
from brainseg_torch.simulation.labelled_heads import DEPTHS, LabelledHead, structure_of_kinds

T1, FLAIR, T2, GADOLINIUM, MASK = range(5)  # A glioma's rows. The first four are its head's scans.
SMALLEST_INFARCT_ML = 6


@dataclass(frozen=True)
class Donors:
    """Gliomas (5, ...) at 1 mm, and infarcts' masks (1, ...) at 2 mm.

    A glioma's images are 0 in normal WM. Its FLAIR is 1 at twice that, and the others in CSF.
    """

    gliomas: Sequence[Tensor] = ()
    infarcts: Sequence[Tensor] = ()


def glioma_of(head: LabelledHead) -> Tensor:
    assert head.tumour is not None
    rows, mask = structure_of_kinds()[head.codes.int() // (DEPTHS * SIDES)], head.tumour > 0
    white, fluid = (
        erode(rows == ROW[key]) & ~dilate(mask, 5) for key in ("wm", "lateral_ventricle")
    )
    box, images = bounding_box(mask, (6, 6, 6)), []
    for row, scan in enumerate(each.float() for each in head.scans):
        level = scan[white].median()
        unit = level if row == FLAIR else scan[fluid].quantile(0.8 if row == T2 else 0.2) - level
        images.append(((scan[box] - level) / unit).where(scan[box] > 0, 0.4))
    return torch.stack([*images, mask[box]]).half()


def infarcts_in(paths: Sequence[Path]) -> list[Tensor]:
    """Those that are large enough to count as pathology, and not as a lesion of the WM."""
    volumes = (read_image(path).volume for path in paths)
    masks = (each.with_data((each.data > 0).float()).resampled(2).data for each in volumes)
    return [
        pad(mask[:, *bounding_box(mask[0] > 0)], (1,) * 6).half()
        for mask in masks
        if mask.sum() * 8 / 1000 > SMALLEST_INFARCT_ML
    ]
