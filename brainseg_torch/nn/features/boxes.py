"""Features that are a box's mean, or the difference of two boxes' means."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from brainseg_torch.core.filters import Spacing, along_axes
from brainseg_torch.core.threads import in_threads

Millimetres = tuple[float, ...]


class BoxMean(NamedTuple):
    """The mean of one volume over a box beside the voxel. A size of 0 is the voxel itself."""

    volume: int
    size_mm: Millimetres = (0, 0, 0)
    offset_mm: Millimetres = (0, 0, 0)


Feature = tuple[BoxMean, BoxMean | None]


def box_matrix(size: int, width_voxels: float, padding: int) -> Tensor:
    """Convolution with a box, as a banded matrix. The result's edges are repeated as padding."""
    centres = torch.arange(-padding, size + padding).clamp(0, size - 1)
    distance = (centres[:, None] - torch.arange(size)).abs().double()
    weights = ((max(width_voxels, 1) + 1) / 2 - distance).clamp(0, 1)
    return weights / weights.sum(1, keepdim=True)


@dataclass(frozen=True)
class FeatureReader:
    """Reads features at N voxels from volumes that were filtered once per box size."""

    filtered: Tensor
    plus: Tensor
    minus: Tensor | None
    voxels: Tensor

    def __len__(self) -> int:
        return len(self.voxels)

    def __getitem__(self, voxels: Tensor | slice) -> "FeatureReader":
        return replace(self, voxels=self.voxels[voxels])

    def __call__(self, feature: Tensor) -> Tensor:
        """The values (..., N) of the features numbered (..., N) or (..., 1)."""
        values = self._read(self.plus, feature)
        return values if self.minus is None else values - self._read(self.minus, feature)

    def choosing(self, features: Tensor) -> "FeatureReader":
        """A reader of these features only, numbered in this order."""
        minus = None if self.minus is None else self.minus[features]
        return replace(self, plus=self.plus[features], minus=minus)

    def table(self) -> Tensor:
        """Every feature (F, N)."""
        return self(torch.arange(len(self.plus), device=self.plus.device)[:, None])

    def rows(self) -> Tensor:
        """Every feature (N, F), with each voxel's side by side."""

        def read(starts: Tensor) -> Tensor:
            index = self.voxels[:, None] + starts
            return self.filtered.index_select(0, index.flatten()).view_as(index)

        return read(self.plus) if self.minus is None else read(self.plus) - read(self.minus)

    def _read(self, starts: Tensor, feature: Tensor) -> Tensor:
        index = starts.index_select(0, feature.flatten()).view_as(feature) + self.voxels
        return self.filtered.index_select(0, index.flatten()).view_as(index)


def table_reader(table: Tensor) -> FeatureReader:
    """Read features that are already a table (F, N)."""
    rows, voxels = (torch.arange(size, device=table.device) for size in table.shape)
    return FeatureReader(table.flatten(), rows * len(voxels), None, voxels)


def filter_boxes(
    volumes: Sequence[Tensor], features: Sequence[Feature], spacing_mm: Spacing, voxels: Tensor
) -> FeatureReader:
    """Prepare `features` of (X, Y, Z) volumes for the voxels with these flat indices."""
    boxes = [box for feature in features for box in feature if box]
    shape = volumes[0].shape

    def in_voxels(offset_mm: Millimetres) -> list[int]:
        return [round(o / mm) for o, mm in zip(offset_mm, spacing_mm, strict=True)]

    def reach_of(some: Iterable[BoxMean]) -> list[int]:
        offsets = zip(*(in_voxels(box.offset_mm) for box in some), strict=True)
        return [max(map(abs, along)) for along in offsets]

    reach = reach_of(boxes)
    x, y, z = (size + 2 * extra for size, extra in zip(shape, reach, strict=True))
    slots = {key: slot for slot, key in enumerate(dict.fromkeys(box[:2] for box in boxes), 1)}
    filtered = volumes[0].new_empty(1 + len(slots), x, y, z)
    has_differences = any(second for _, second in features)
    if has_differences:
        filtered[0] = 0  # What a feature with one box subtracts.

    def fill(key: tuple[int, Millimetres]) -> None:
        """Only as much of the padding as this volume's own boxes read."""
        volume, size_mm, own = volumes[key[0]], key[1], reach_of(b for b in boxes if b[:2] == key)
        if max(size_mm) > 0:
            axes = zip(shape, size_mm, spacing_mm, own, strict=True)
            matrices = [box_matrix(n, width / mm, extra) for n, width, mm, extra in axes]
            volume = along_axes(volume, matrices)
        elif any(own):
            padding = [extra for extra in reversed(own) for _ in "lr"]
            volume = torch.nn.functional.pad(volume[None], padding, "replicate")[0]
        ends = zip(shape, reach, own, strict=True)
        filtered[slots[key]][tuple(slice(r - o, r + n + o) for n, r, o in ends)] = volume

    list(in_threads(fill, list(slots), filtered))
    dtype = torch.int32 if filtered.numel() < 2**31 else torch.int64

    def starts(side: int) -> Tensor:
        def start(box: BoxMean) -> int:
            i, j, k = in_voxels(box.offset_mm)
            return ((slots[box[:2]] * x + i) * y + j) * z + k

        places = [start(box) if (box := feature[side]) else 0 for feature in features]
        return torch.tensor(places, dtype=dtype, device=voxels.device)

    i, j, k = voxels // (shape[1] * shape[2]), voxels // shape[2] % shape[1], voxels % shape[2]
    padded = (((i + reach[0]) * y + j + reach[1]) * z + k + reach[2]).to(dtype)
    minus = starts(1) if has_differences else None
    return FeatureReader(filtered.flatten(), starts(0), minus, padded)
