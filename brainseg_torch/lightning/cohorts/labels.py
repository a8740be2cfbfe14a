"""Label maps as labs draw them: cropped, or on some slices only."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.io.images import read_image
from brainseg_torch.io.subjects import Subject

UNKNOWN = -1  # The label of a voxel that nobody drew. It is neither learned from nor scored.
TOLERANCE_VOXELS = 0.3  # A tool that rounds a header moves the voxels by less.
FEWEST_GAPS, LEAST_OVERLAP = 3, 0.3
# No anatomy ends in a slice that is this large, and this large a share of its largest.
ABRUPT_MM2, ABRUPT_SHARE = 2000, 0.4


def label_file(subject: Subject) -> Path:
    if subject.label is None:
        raise InputError(f"{subject.images[0]} has no entry in the column 'label'.")
    return subject.label


def read_labels(subject: Subject, numbering: Mapping[int, int]) -> Volume:
    """The subject's labels on their own grid, in a model's numbers."""
    volume = read_image(label_file(subject)).volume
    runs, lengths = volume.data.round(decimals=2).unique_consecutive(return_counts=True)
    values, index = runs.unique(return_inverse=True)
    if strange := [value for value in values.tolist() if value not in numbering]:
        listed = ", ".join(f"{value:g}" for value in strange[:30]) + ", ..." * (len(strange) > 30)
        raise InputError(f"{subject.label} has labels that the config gives no class: {listed}.")
    numbers = torch.tensor([numbering[value] for value in values.tolist()], dtype=torch.int8)
    if not (numbers > 0).any():
        raise InputError(f"{subject.label} holds only background.")
    return volume.with_data(numbers[index].repeat_interleave(lengths).view_as(volume.data))


def placed(labels: Volume, scan: Volume, subject: Subject) -> Tensor:
    """Labels on the scan's grid (X, Y, Z). Theirs may hold fewer or more of the same voxels."""
    corners = torch.cartesian_prod(*(torch.tensor([0.0, size - 1]) for size in labels.shape)).T
    shifts = transform(torch.linalg.solve(scan.affine, labels.affine), corners) - corners
    start = shifts.mean(1, keepdim=True).round()
    sizes = zip(start[:, 0].int().tolist(), labels.shape, scan.shape, strict=True)
    edges = [(at, whole - own - at) for at, own, whole in sizes]
    overlaps = all(-size < min(e) for e, size in zip(edges, labels.shape, strict=True))
    if overlaps and (shifts - start).abs().max() < TOLERANCE_VOXELS:
        found = functional.pad(labels.data[0], [*edges[2], *edges[1], *edges[0]])
        if (found > 0).count_nonzero() == (labels.data > 0).count_nonzero():
            return found
    raise InputError(
        f"{subject.label} is on another grid than {subject.images[0]}. Resample it to the scan."
    )


def _undrawn_along(slices: Tensor, voxel_mm2: float) -> Tensor:
    """Which of a mask's slices (N, ...) are empty because they were skipped."""
    areas = slices.count_nonzero((1, 2))
    drawn, undrawn = areas.nonzero()[:, 0], torch.zeros_like(areas, dtype=torch.bool)
    first, last, is_gap = int(drawn[0]), int(drawn[-1]), drawn.diff() > 1
    before, after = drawn[:-1][is_gap], drawn[1:][is_gap]
    # Between separate objects, the two sides of a gap do not match.
    shared = (slices[before] & slices[after]).count_nonzero((1, 2))
    resumes = 2 * shared > LEAST_OVERLAP * (areas[before] + areas[after])
    is_abrupt = (areas * voxel_mm2 > ABRUPT_MM2) & (areas > ABRUPT_SHARE * areas.max())
    if resumes.sum() >= max(FEWEST_GAPS, len(resumes) / 2) or is_abrupt[before].any():
        step = int((after - before).median())
        undrawn[max(first - step + 1, 0) : last + step] = True
    undrawn[:first] |= is_abrupt[first]
    undrawn[last:] |= is_abrupt[last]
    return undrawn & (areas == 0)


def with_undrawn_slices(labels: Tensor, scan: Volume) -> tuple[Tensor, int]:
    """Labels (X, Y, Z) with `UNKNOWN` in the slices that were skipped, and how many those are."""
    drawn, count, (x, y, z) = labels != 0, 0, scan.spacing_mm
    for axis, voxel_mm2 in enumerate((y * z, x * z, x * y)):
        if (undrawn := _undrawn_along(drawn.movedim(axis, 0), voxel_mm2)).any():
            labels = labels.index_fill(axis, undrawn.nonzero()[:, 0], UNKNOWN)
            count += int(undrawn.sum())
    return labels, count


def on_scan(labels: Volume, scan: Volume, subject: Subject) -> Tensor:
    """What was drawn (X, Y, Z), on the scan's grid."""
    return with_undrawn_slices(placed(labels, scan, subject), scan)[0]


def drawn_dice(found: Tensor, truth: Tensor, classes: int) -> Tensor:
    """Each class's Dice (K,) where the truth is known. A class that it lacks has NaN."""
    known = truth != UNKNOWN
    counts = confusion_matrix(found * known, truth * known, 1 + classes)
    scores = dice(counts)
    return scores.masked_fill((counts.sum(1) == 0).to(scores.device), torch.nan)[1:]
