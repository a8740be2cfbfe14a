"""A label map, or a probability map for each region, as one table of weights."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from nibabel.spatialimages import SpatialImage
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atlases.names import name_regions
from brainseg_torch.io.atlases.placement import placed
from brainseg_torch.io.atlases.spaces import in_our_space, space_of
from brainseg_torch.io.atlases.values import (
    MOST_PLATEAUS,
    MOST_STRAYS,
    full_scale,
    looks_like_labels,
    texture,
    whole_numbers,
)
from brainseg_torch.io.formats import open_image, stored_volumes
from brainseg_torch.io.images import Image, as_nibabel, explaining, oriented
from brainseg_torch.io.limits import MAX_VOXELS, check_shape, check_size

MOST_VOLUMES, MOST_VOXELS, MOST_WEIGHTS = 2048, 8 * MAX_VOXELS, 32_000_000
NEAREST = "Resample labels by nearest neighbour."


class Weights(NamedTuple):
    """A sparse table. Each entry (N,) has a flat voxel index, a region, and its fraction there."""

    voxels: Tensor
    regions: Tensor
    fractions: Tensor


@dataclass(frozen=True)
class Atlas:
    """Regions in MNI space, on the CPU.

    `grid` has geometry but no data. `table` gave the names. `space` is the template from which it
    was carried into ours, if it was.
    """

    name: str
    grid: Volume
    weights: Weights
    names: Sequence[str]
    table: Path | None
    warnings: Sequence[str]
    space: str | None = None

    def sums(self, values: Tensor) -> Tensor:
        """Each region's weighted sum of values on the flattened grid."""
        voxels, regions, fractions = self.weights
        return values.new_zeros(len(self.names)).index_add_(0, regions, values[voxels] * fractions)


def _labels(labels: Tensor) -> tuple[Weights, list[int]]:
    voxels = labels.flatten().nonzero()[:, 0]
    numbers, regions = labels.flatten()[voxels].unique(return_inverse=True)
    return Weights(voxels, regions, torch.ones(len(voxels))), numbers.long().tolist()


def _probabilities(
    maps: Iterator[Tensor], volumes: int, step: float, name: str
) -> tuple[Weights, list[str]]:
    parts, count, highest = [], 0, 0.0
    for region, values in enumerate(maps):
        rounding = step / 2 if step < 1 else 0  # Integer scaling can move a zero slightly.
        if values.min() < -max(rounding, 0.01 * float(values.max())):
            raise InputError(f"{name} holds negative values: neither labels nor probabilities.")
        voxels = (values.flatten() > rounding).nonzero()[:, 0]
        if (count := count + len(voxels)) > MOST_WEIGHTS:
            raise InputError(f"{name} has over {MOST_WEIGHTS:,} values above 0, the limit.")
        fractions = values.flatten()[voxels]
        if len(voxels) and fractions.min() == fractions.max() and fractions[0] > 1:
            fractions = torch.full_like(fractions, torch.inf)  # A mask, whatever value marks it.
        elif len(voxels):
            highest = max(highest, float(fractions.max()))
            if fractions.max() > 1.01 and looks_like_labels(values, is_one_of_several=volumes > 1):
                raise InputError(
                    f"{name} has the flat patches of labels, but is not one volume of whole "
                    f"numbers. Pass one label map. {NEAREST}"
                )
        parts.append((voxels, torch.full_like(voxels, region, dtype=torch.int32), fractions))
    voxels, regions, fractions = map(torch.cat, zip(*parts, strict=True))
    scale = full_scale(highest, name)
    is_unclear = scale > 1 and (len(parts) == 1 or highest < 0.5 * scale)
    flag = f"{name} was taken for probabilities, with {scale} for certain. It reaches {highest:g}."
    return Weights(voxels, regions, fractions.div_(scale).clamp_(max=1)), [flag] * is_unclear


def _maps(image: SpatialImage, name: str) -> Iterator[Tensor]:
    """Yield the volumes one at a time, since all together can take gigabytes."""
    if (volumes := math.prod(image.shape[3:])) > MOST_VOLUMES:
        raise InputError(f"{name} holds {volumes} volumes, and the limit is {MOST_VOLUMES}.")
    check_shape(image.shape[:3], name)
    check_size(image.shape, name, MOST_VOXELS)
    for volume in stored_volumes(image, name):
        yield torch.from_numpy(volume[..., 0].astype(np.float32)).nan_to_num_(0, 0, 0)


def _read(image: SpatialImage, name: str, path: Path | None) -> Atlas:
    maps = _maps(image, name)
    first: Image = oriented(image, next(maps), name)
    volume, flags = placed(first)
    values, count = volume.data[0], math.prod(image.shape[3:])
    step = abs(float(getattr(image.dataobj, "slope", 1)))
    labels = whole_numbers(values, step) if count == 1 else None
    if labels is not None and labels.min() < 0:
        raise InputError(f"{name} is no label map: its values must be whole numbers from 0.")
    if labels is not None and labels.any():
        strays, plateaus = texture(labels)
        if strays > MOST_STRAYS and plateaus <= MOST_PLATEAUS and labels.max() <= 100:
            labels = None  # One region, in percent.
        elif strays > MOST_STRAYS:
            flags.append(
                f"{name} seems to have been interpolated: {strays:.0%} of its voxels have a label "
                f"that no neighbour shares, and count for the wrong region. {NEAREST}"
            )
    if labels is None:
        weights, unclear = _probabilities(
            chain([values], map(first.grid.from_file, maps)), count, step, name
        )
        numbers, flags = list(range(1, count + 1)), flags + unclear
    else:
        weights, numbers = _labels(labels)
    if not len(weights.voxels):
        raise InputError(f"{name} is empty: it has no region.")
    names, table, unnamed = name_regions(path, numbers, are_volumes=labels is None)
    if space := space_of(path, image):
        flags.append(
            f"{name} lies in {space}, which is another template than ours. An affine has carried "
            "it over, so a region's volume may be off by a few percent. Use its version for "
            "MNI152NLin2009cAsym if there is one."
        )
    grid = in_our_space(volume.with_data(torch.empty(0, *volume.shape)), space)
    return Atlas(name, grid, weights, names, table, flags + unnamed, space)


def read_atlas(source: Any) -> Atlas:
    """A path or an image, as for `read_image`. The names come from a table beside its file."""
    is_path = isinstance(source, str | os.PathLike)
    with explaining(name := str(source) if is_path else "The atlas"):
        if is_path:
            return _read(open_image(Path(source), most=MOST_VOXELS).image, name, Path(source))
        image, file = as_nibabel(source, name)
        return _read(image, file, None if file == name else Path(file))
