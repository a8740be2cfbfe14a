"""Choose the stack to segment, or list the stacks where only the user can choose."""

import math
from collections.abc import Sequence

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.dicom.stacks import Stack
from brainseg_torch.io.dicom.weighting import (
    HALF_MADE,
    NOT_A_HEAD,
    STRUCTURAL,
    UNKNOWN,
    is_enhanced_by_agent,
)

WHOLE_BRAIN_MM, THIN_SLICE_MM, MOST_LISTED = 90, 2.5, 40
RANKS = {name: rank for rank, name in enumerate((*STRUCTURAL, UNKNOWN))}


def describe(stack: Stack) -> str:
    frame = stack.first
    title = frame.without_patient(frame.description) or "unnamed"
    name = f"series {frame.series_number or 'without a number'} '{title}'"
    if stack.obstacle:
        return f"{name} ({stack.obstacle})"
    size = " x ".join(f"{mm:.2g}" for mm in stack.voxel_mm)
    agent = " with contrast agent" if is_enhanced_by_agent(frame) else ""
    return f"{name} ({stack.weighting}{agent}, {stack.slices} slices, {size} mm)"


def _listing(stacks: Sequence[Stack]) -> str:
    lines = list(dict.fromkeys(map(describe, stacks)))
    more = f"; and {len(lines) - MOST_LISTED} more" if len(lines) > MOST_LISTED else ""
    return "; ".join(lines[:MOST_LISTED]) + more


def _faults(stack: Stack) -> tuple[int, ...]:
    """A sort key: the reasons not to choose a stack, the most serious first."""
    frame = stack.first
    extent = [n * mm for n, mm in zip((*frame.size, stack.slices), stack.voxel_mm, strict=True)]
    return (
        stack.weighting not in RANKS,
        min(extent) < WHOLE_BRAIN_MM
        or bool(NOT_A_HEAD.search(f"{frame.description} {frame.body_part}")),
        RANKS.get(stack.weighting, 0),
        bool(HALF_MADE.search(frame.description)),
        max(stack.voxel_mm) > THIN_SLICE_MM,
        is_enhanced_by_agent(frame),
        bool(frame.image_type & {"SECONDARY", "MPR", "REFORMATTED"}),
        "DERIVED" in frame.image_type and not frame.image_type & {"UNI", "MEAN"},
        frame.part != "magnitude",
    )


def _polish(stack: Stack) -> tuple[bool, ...]:
    """Which of the scanner's corrections a stack has. It may be saved with and without each."""
    words = stack.first.image_type
    return bool(words & {"DIS2D", "DIS3D"}), "NORM" in words, "MEAN" in words, "W" in words


def _best(stacks: Sequence[Stack]) -> list[Stack]:
    fewest = min(map(_faults, stacks))
    stacks = [stack for stack in stacks if _faults(stack) == fewest]
    finest = min(math.prod(stack.voxel_mm) for stack in stacks)
    stacks = [stack for stack in stacks if math.prod(stack.voxel_mm) < 1.25 * finest]
    most = max(map(_polish, stacks))
    return [stack for stack in stacks if _polish(stack) == most]


def _named(stacks: Sequence[Stack], series: str) -> list[Stack]:
    """By number, else by the whole description, else by a part of it."""
    wanted = series.strip().casefold()
    if wanted.isdecimal():
        return [s for s in stacks if s.first.series_number.lstrip("0") == wanted.lstrip("0")]
    exact = [s for s in stacks if s.first.description.casefold() == wanted]
    return exact or [s for s in stacks if wanted in s.first.description.casefold()]


def choose(stacks: Sequence[Stack], series: str | None) -> Stack:
    """The stack that `series` names, or else the best T1, T2, FLAIR or PD."""
    asked = stacks if series is None else _named(stacks, series)
    if not asked:
        raise InputError(f"has no series '{series}'. It holds {_listing(stacks)}.")
    usable = [stack for stack in asked if not stack.obstacle]
    structural = [stack for stack in usable if stack.weighting in RANKS]
    if not usable or (series is None and not structural and len(asked) > 1):
        raise InputError(f"holds no structural MRI scan to segment: {_listing(asked)}.")
    if len({stack.first.visit for stack in structural or usable}) > 1:
        raise InputError(
            f"holds scans of several patients or dates: {_listing(structural or usable)}. "
            "Pass the folder of one, or choose with --series."
        )
    several = series is not None and len({stack.first.series for stack in usable}) > 1
    best = usable if several else _best(usable)
    if len({stack.first.series for stack in best}) > 1:
        raise InputError(
            f"holds {len(best)} DICOM series that would do: {_listing(best)}. "
            "Choose one with --series NUMBER."
        )
    return max(best, key=lambda stack: (stack.slices, stack.first.inversion))
