"""Sort frames into stacks of parallel slices, and place each stack in the world."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.dicom.frames import Frame
from brainseg_torch.io.dicom.weighting import weighting

SAME_PLACE_MM, FEWEST_SLICES, MOST_REPEATS = 0.02, 8, 4
MOST_FILLED = 0.05  # The largest fraction of missing slices that are interpolated.
Places = list[list[Frame]]  # For each slice position in order, the images there.


def _grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups: dict[Hashable, list[Frame]] = {}
    for frame in frames:
        groups.setdefault(key(frame), []).append(frame)
    return list(groups.values())


def _is_placed(frame: Frame) -> bool:
    return (len(frame.position), len(frame.orientation), len(frame.spacing)) == (3, 6, 2)


def _parallel(frames: Sequence[Frame]) -> Iterator[list[Frame]]:
    """Group frames by orientation and pixel size, with a tolerance for the scanner's rounding."""
    left, grids = np.arange(len(frames)), np.array([(*f.orientation, *f.spacing) for f in frames])
    while len(left):
        alike = np.abs(grids[left] - grids[left[0]]).max(1) < 2e-3
        alike[0] = True
        yield [frames[index] for index in left[alike]]
        left = left[~alike]


def _places(frames: Sequence[Frame]) -> Places:
    normal = np.cross(frames[0].orientation[:3], frames[0].orientation[3:])
    heights = np.array([frame.position for frame in frames]) @ normal
    order = heights.argsort(kind="stable")
    groups = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > SAME_PLACE_MM))
    return [sorted((frames[i] for i in group), key=lambda f: f.order) for group in groups]


@dataclass(frozen=True)
class Stack:
    """The slices of one volume, once for each of its echoes."""

    echoes: list[Places]

    @property
    def first(self) -> Frame:
        return self.echoes[0][0][0]

    @property
    def slices(self) -> int:
        return len(self.echoes[0])

    @cached_property
    def weighting(self) -> str:
        return weighting(self.first)

    @cached_property
    def obstacle(self) -> str | None:
        """Why the stack cannot be segmented, or None if it can."""
        if self.first.modality not in ("MR", "OT", ""):
            return f"{self.first.modality}, not MRI"
        if self.first.part in ("phase", "imaginary", "colour"):
            return f"{self.first.part} images, not magnitude images"
        if not _is_placed(self.first):
            return "slices without a position"
        if min(map(len, self.echoes[0])) > MOST_REPEATS or "MOSAIC" in self.first.image_type:
            return "a time series, not a structural scan"
        return "too few slices for a 3D scan" if self.slices < FEWEST_SLICES else None

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.array([place[0].position for place in self.echoes[0]])

    @cached_property
    def _gaps(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self._positions, axis=0), axis=1)

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        return self.first.spacing[1], self.first.spacing[0], float(np.median(self._gaps))

    def _instance(self, gap: int | np.integer) -> str:
        low, above = sorted(place[0].number for place in self.echoes[0][gap : gap + 2])
        return f" (instance {low + 1})" if above - low > 1 else ""

    @cached_property
    def indices(self) -> np.ndarray:
        """Each slice's index on a regular grid, with gaps for a few single missing slices."""
        gaps, usual = self._gaps, self.voxel_mm[2]
        tolerance = 0.1 * usual + 0.05
        steps = 1 + (np.abs(gaps - 2 * usual) <= tolerance)
        for gap in np.flatnonzero(np.abs(gaps - steps * usual) > tolerance)[:1]:
            apart = f"two neighbours are {gaps[gap]:.1f} mm apart, not {usual:.1f}"
            if gaps[gap] < 2.5 * usual:
                raise InputError(f"has unevenly spaced slices: {apart}.")
            raise InputError(f"is missing a slice{self._instance(gap)} and more: {apart}.")
        if len(lost := np.flatnonzero(steps > 1)) > max(2, MOST_FILLED * self.slices):
            first = self._instance(lost[0])
            raise InputError(
                f"is missing a slice{first} and {len(lost) - 1} more, too many to fill."
            )
        return np.r_[0, steps.cumsum()]

    def flags(self) -> list[str]:
        return [
            f"The series is missing a slice{self._instance(gap)}. It was filled in with the mean "
            "of its two neighbours. Look for a blurred slice, and export the series again."
            for gap in np.flatnonzero(np.diff(self.indices) > 1)
        ]

    def affine_lps(self) -> np.ndarray:
        """The affine from column, row and slice to the patient's LPS coordinates in mm."""
        (wide, high, usual), start = self.voxel_mm, self._positions[0]
        step = (self._positions[-1] - start) / self.indices[-1]
        if np.abs(start + self.indices[:, None] * step - self._positions).max() > usual / 2:
            raise InputError("has slices that do not lie on one regular grid.")
        across, down = np.reshape(self.first.orientation, (2, 3))
        return np.vstack([np.c_[across * wide, down * high, step, start], [0, 0, 0, 1]])


def _stacks(frames: list[Frame]) -> Iterator[Stack]:
    """Echoes of one weighting stay together, while a PD and a T2 echo are two stacks."""
    places = _places(frames)
    if len(places) == len(frames):
        yield Stack([places])
        return
    frames = sorted(frames, key=lambda frame: frame.echo)
    for alike in _grouped(frames, lambda frame: (weighting(frame), round(frame.inversion))):
        echoes = [_places(e) for e in _grouped(alike, lambda f: (f.echo_number, round(f.echo, 1)))]
        whole = len(_places(alike))
        # If no echo has every slice, pool the echoes, so that the missing slices can be reported.
        yield Stack([echo for echo in echoes if len(echo) == whole] or [_places(alike)])


def sort_frames(frames: Iterable[Frame]) -> list[Stack]:
    """Every stack of a study, in the order of its series."""
    stacks: list[Stack] = []
    for group in _grouped(frames, lambda f: (f.visit, f.series, f.size, f.part, _is_placed(f))):
        if _is_placed(group[0]):
            stacks += [stack for parallel in _parallel(group) for stack in _stacks(parallel)]
        else:
            stacks.append(Stack([[[frame] for frame in group]]))
    return sorted(stacks, key=lambda stack: (stack.first.series_number.zfill(12), -stack.slices))
