"""Which structures cannot be given a volume, and why."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.morphology import dilate, erode
from brainseg_torch.measures.contract import Head

CUT, COVERED, MISSING = "cut by the field of view", "covered by the lesion", "not found"
NUMBERS = 256
# A structure counts as cut once its area on the edge of the view is this fraction of volume^(2/3).
CUT_FRACTION, STEM_CUT_MM2 = 0.1, 250
# The same for white matter that borders on zeroed voxels.
BARE_WM_FRACTION, BARE_WM_MM2 = 0.12, 300
CLOSING_VOXELS = 5
TOUCHED_FRACTION = 0.02
SMALLEST_ML = 0.05
MAY_BE_ABSENT = PARTS["inferior_ventricle"].numbers
WRAPPED = (("wm", "cortex"), ("cerebellar_wm", "cerebellum"))


def _counts(numbers: Tensor, length: int = NUMBERS) -> Tensor:
    return numbers.flatten().int().bincount(minlength=length).cpu()


def touched_by_lesion(head: Head, numbers: Tensor, length: int) -> Tensor:
    """Per number, whether over `TOUCHED_FRACTION` of its voxels are near a lesion or a cavity."""
    if not head.abnormal.any():
        return torch.zeros(length, dtype=torch.bool)
    near = _counts(numbers[dilate(head.abnormal, 2)], length)
    return near > TOUCHED_FRACTION * _counts(numbers, length)


def _on_faces_mm2(head: Head, numbers: Tensor) -> Tensor:
    """Each structure's area on the faces of the field of view."""
    box, scan = head.segmentation.prepared.box, head.images[0]
    area = torch.zeros(NUMBERS)
    for axis, mm in enumerate(scan.spacing_mm):
        for end, at_edge in enumerate((box[axis].start == 0, box[axis].stop == scan.shape[axis])):
            if at_edge:
                area += _counts(numbers.select(axis, -end)) * math.prod(scan.spacing_mm) / mm
    return area


def _face_mm2(head: Head, numbers: Tensor) -> Tensor:
    return (1000 * head.voxel_ml * _counts(numbers)) ** (2 / 3)


def cut_or_covered(head: Head, numbers: Tensor, names: Mapping[int, str]) -> dict[str, str]:
    """By name, the reason for each structure that the view's faces cut or the lesion touches."""
    cut = _on_faces_mm2(head, numbers) > CUT_FRACTION * _face_mm2(head, numbers)
    touched = touched_by_lesion(head, numbers, NUMBERS)
    return {name: CUT if cut[n] else COVERED for n, name in names.items() if cut[n] or touched[n]}


def _envelope(brain: Tensor) -> Tensor:
    """The brain with its sulci and fissures closed."""
    padded = pad(brain, (CLOSING_VOXELS + 1,) * 6)
    inner = slice(CLOSING_VOXELS + 1, -CLOSING_VOXELS - 1)
    return erode(dilate(padded, CLOSING_VOXELS), CLOSING_VOXELS)[inner, inner, inner]


def find_flags(head: Head, numbers: Tensor, names: Mapping[int, str]) -> dict[str, str]:
    """`cut_or_covered` for FreeSurfer's numbers, whose anatomy tells more."""
    flags, stem = cut_or_covered(head, numbers, names), PARTS["stem"]
    if flags.get(stem.name) == CUT and _on_faces_mm2(head, numbers)[stem.numbers] < STEM_CUT_MM2:
        del flags[stem.name]  # It runs on into the spinal cord.
    # A view that was cut before the scan was resampled ends in zeros, inside the grid.
    blank = head.images[0].crop(head.segmentation.prepared.box).data[0] == 0
    blank &= ~_envelope((numbers > 0) & ~blank)  # Tight stripping bares the corpus callosum.
    bare_mm2 = _counts(numbers[dilate(blank & ~head.abnormal)]) * (1000 * head.voxel_ml) ** (2 / 3)
    is_bare = bare_mm2 > (BARE_WM_FRACTION * _face_mm2(head, numbers)).clamp_min(BARE_WM_MM2)
    for white, grey in WRAPPED:
        for inner, outer in zip(PARTS[white].numbers, PARTS[grey].numbers, strict=True):
            if is_bare[inner]:
                flags |= {names[inner]: CUT, names[outer]: CUT}
    is_small = _counts(numbers) * head.voxel_ml < SMALLEST_ML
    missing = (name for n, name in names.items() if is_small[n] and n not in MAY_BE_ABSENT)
    return dict.fromkeys(missing, COVERED if head.abnormal.any() else MISSING) | flags


def flag_warnings(flags: Mapping[str, str]) -> list[str]:
    return [
        f"No volume is given for what is {reason}: "
        f"{', '.join(name for name in flags if flags[name] == reason)}. "
        "Look at them on the page, and treat them as missing data."
        for reason in dict.fromkeys(flags.values())
    ]
