"""Check a labelled cohort as a whole, before any training."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.labels import UNKNOWN, placed, with_undrawn_slices
from brainseg_torch.lightning.cohorts.sources import inputs_of

AXES = "left to right", "back to front", "bottom to top"
BORDER_SAMPLES = 30_000  # Along each axis.
POOR_FIT = 0.4  # Of the best `border_fits` in the cohort.


class CohortWarning(UserWarning):
    """Something about a cohort that training allows for, and that its owner should know."""


def warn(message: str) -> None:
    warnings.warn(message, CohortWarning, stacklevel=2)


def listed(things: Iterable[object], most: int = 8) -> str:
    texts = list(map(str, things))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def raise_problems(table: object, problems: Sequence[str]) -> None:
    if problems:
        raise InputError("\n  ".join([f"{table} has {len(problems)} problem(s):", *problems]))


def border_fits(labels: Tensor, image: Tensor) -> list[float]:
    """How well labels (X, Y, Z) lie on an image: as they are, and then with each axis reversed.

    Across a true border between two classes the intensity mostly steps the same way, which gives 1.
    Anywhere else it steps either way, which gives 0.
    """
    ends = []
    for axis, step in enumerate(torch.eye(3, dtype=torch.long)):
        a, b = (labels.narrow(axis, start, labels.shape[axis] - 1) for start in (0, 1))
        at = ((a != b) & (a != UNKNOWN) & (b != UNKNOWN)).nonzero()
        at = at[:: len(at) // BORDER_SAMPLES + 1]
        ends.append(torch.stack([at, at + step]))
    voxels = torch.cat(ends, 1).permute(2, 0, 1)
    classes = labels[*voxels].long()
    pairs = (classes.amin(0) << 32 | classes.amax(0)).unique(return_inverse=True)[1]
    fits = []
    for flipped in (None, 0, 1, 2):
        index = [image.shape[n] - 1 - at if n == flipped else at for n, at in enumerate(voxels)]
        steps = (image[*index].diff(dim=0) * classes.diff(dim=0))[0].sign()
        fits.append(float(pairs.bincount(steps).abs().sum()) / max(len(steps), 1))
    return fits


def _segments(path: Path | None) -> dict[str, str]:
    """By name, the number of each segment in a 3D Slicer file."""
    if path is None or path.suffix.lower() != ".nrrd" or not path.is_file():
        return {}
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(1 << 20))[0].decode(errors="replace")
    names, numbers = (
        dict(re.findall(rf"^Segment(\d+)_{field}:=([^\r\n]*)", header, re.M))
        for field in ("Name", "LabelValue")
    )
    return {names[index]: numbers[index] for index in names if index in numbers}


def check_segments(subjects: Sequence[Subject]) -> None:
    """3D Slicer numbers segments in the order in which they were made."""
    first: dict[str, tuple[str, Path | None]] = {}
    for subject in subjects:
        for name, number in _segments(subject.label).items():
            other, path = first.setdefault(name, (number, subject.label))
            if other != number:
                raise InputError(
                    f"The label maps disagree: the segment '{name}' is {other} in {path} and "
                    f"{number} in {subject.label}. Export them all with one colour table."
                )


def _lacking(present: Mapping[Path | None, set[int]], names: Mapping[int, str]) -> bool:
    """Warn of the classes that only some label maps have."""
    groups: dict[tuple[Path | None, ...], list[str]] = {}
    for number in sorted(set[int]().union(*present.values())):
        if files := tuple(path for path, own in present.items() if number not in own):
            groups.setdefault(files, []).append(f"'{names.get(number, number)}'")
    for files, classes in groups.items():
        warn(
            f"No voxel has the class {listed(classes)} in {listed(files)}. It counts as not drawn "
            "there, and is learned from the other scans."
        )
    return bool(groups)


def check_cohort(
    subjects: Sequence[Subject],
    table: object,
    read: Callable[[Subject], Volume],
    names: Mapping[int, str],
    *,
    needs_all: bool = True,
) -> bool:
    """Raise one error that lists every problem, and warn of labels that are partly drawn.

    `read` gives a subject's labels, and `names` the classes by their numbers. Returns whether some
    scans lack a class that others have.
    """
    problems: list[str] = []
    present: dict[Path | None, set[int]] = {}
    fits, sparse = dict[Path | None, float](), []
    for subject in subjects:
        files = dict.fromkeys((*subject.inputs(), subject.label))
        missing = [path for path in files if path and not path.exists()]
        problems += [f"{path} does not exist." for path in missing]
        if len(subject.images) != len(subjects[0].images):
            problems.append(f"{subject.name} and {subjects[0].name} differ in their channels.")
        scan = None
        try:
            scan = None if set(missing) - {subject.label} else inputs_of(subject).images[0].volume
        except InputError as error:
            problems.append(str(error))
        try:
            volume = None if subject.label in missing else read(subject)
            if scan is None or volume is None:
                continue
            labels, skipped = with_undrawn_slices(placed(volume, scan, subject), scan)
        except InputError as error:
            problems.append(str(error))
            continue
        sparse += [f"{subject.label} ({skipped})"] * (skipped > 0)
        present[subject.label] = set(labels.unique_consecutive().unique().tolist()) - {0, UNKNOWN}
        fits[subject.label], *flipped = border_fits(labels, scan.data[0])
        if max(flipped) > 1.5 * fits[subject.label] + 0.15:
            problems.append(
                f"{subject.label} does not lie on its scan, {subject.images[0]}. It would with its "
                f"slices in reverse order, {AXES[flipped.index(max(flipped))]}."
            )
    if needs_all and not problems:
        absent = sorted(names.keys() - set[int]().union(*present.values()))
        problems = [f"No scan has a voxel of the class '{names[number]}'." for number in absent]
    raise_problems(table, problems)
    if poor := [path for path, fit in fits.items() if fit < POOR_FIT * max(fits.values())]:
        warn(f"The labels of {listed(poor)} may not lie on their scans. View each on its scan.")
    if sparse:
        warn(f"Empty slices count as not drawn, and are left out: {listed(sparse)}.")
    return _lacking(present, names)
