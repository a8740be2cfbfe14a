"""One subject's images and masks, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from nibabel.spatialimages import SpatialImage
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.edits import Edits
from brainseg_torch.io.formats import open_image
from brainseg_torch.io.images import Image, explaining, read_image
from brainseg_torch.io.limits import check_shape
from brainseg_torch.io.screening import screen


@dataclass(frozen=True)
class Inputs:
    """The channels, boolean masks on the first channel's grid, and any warnings about them.

    With `may_turn`, a head is reoriented if its anatomy contradicts its header. `edits` lie as in
    the first channel's file, so they turn with it.
    """

    images: list[Image]
    mask: Tensor | None
    lesion: Tensor | None
    warnings: list[str]
    mask_files: tuple[Path, ...] = ()
    may_turn: bool = True
    edits: Mapping[str, Tensor] = field(default_factory=dict)
    edits_digest: str | None = None

    def with_edits(self, edits: Edits) -> "Inputs":
        if not edits.maps:
            return self
        return replace(self, edits=edits.in_file_of(self.images[0]), edits_digest=edits.digest())


def read_mask(source: Any, scan: Volume, *, may_be_empty: bool = False) -> Tensor:
    """A mask of any type on any grid, as booleans on the scan's grid.

    An integer mask includes every voxel above 0. A probability map is thresholded at half its
    maximum.
    """
    image = read_image(source)
    values = image.volume.data
    is_soft = not torch.equal(values, values.round()) and values.max() < 1.5
    inside = values > (values.max().clamp_min(0) / 2 if is_soft else 0)
    if not inside.any():
        if may_be_empty:
            return torch.zeros(scan.shape, dtype=torch.bool)
        raise InputError(f"{image.name} is an empty mask.")
    if image.volume.same_grid(scan):
        return inside[0]
    mask = image.volume.with_data(inside.float()).sample(scan.points_mm(), pad="zeros")[0] > 0.5
    if not mask.any():
        raise InputError(f"{image.name} misses the scan: their headers place them apart.")
    return mask


def _check_covers_head(mask: Tensor, scan: Image, name: object) -> None:
    values, inside = scan.volume.data[0, ::2, ::2, ::2], mask[::2, ::2, ::2]
    low, high = (
        values.flatten()[::7].sort().values[[values.numel() // 7000, -values.numel() // 700]]
    )
    in_head = values[inside] > low + 0.08 * (high - low)
    if not in_head.numel() or in_head.float().mean() < 0.25:
        raise InputError(f"{name} misses the head in {scan.name}: it covers mostly background.")


def stacked(echoes: Sequence[Path]) -> SpatialImage:
    """Echoes that have a file each, as one 4D image under the first one's name."""
    images = []
    for path in echoes:
        with explaining(str(path)):
            images.append(image := nib.squeeze_image(open_image(path).image))
            check_shape(image.shape, path)
            if image.shape != images[0].shape or not np.allclose(
                image.affine, images[0].affine, atol=1e-3
            ):
                raise InputError(f"{path} does not lie on the grid of the echo {echoes[0].name}.")
    with explaining(str(echoes[0])):
        whole = nib.concat_images(images, check_affines=False)
    whole.set_filename(echoes[0])
    return whole


def read_inputs(
    images: Sequence[Any], mask: Any = None, lesion: Any = None, *, series: str | int | None = None
) -> Inputs:
    """Read everything that one segmentation needs. `series` chooses the first image in a study."""
    if not images:
        raise InputError("No image was given.")
    first_series = None if series is None else str(series)
    channels = [read_image(images[0], first_series), *map(read_image, images[1:])]
    warnings = [flag for image in channels for flag in (*image.warnings, *screen(image))]
    first, brain, hole = channels[0], None, None
    if mask is not None:
        brain = read_mask(mask, first.volume)
        _check_covers_head(brain, first, mask if isinstance(mask, str | PathLike) else "The mask")
    if lesion is not None:
        hole = read_mask(lesion, first.volume, may_be_empty=True)
        if not hole.any():
            warnings.append("The lesion mask is empty, so no voxel was kept out.")
    files = tuple(Path(each) for each in (mask, lesion) if isinstance(each, str | PathLike))
    return Inputs(channels, brain, hole, warnings, files)
