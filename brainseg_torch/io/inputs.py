"""One subject's images and masks, read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import Image, read_image

HEAD_EXTENT_MM = (20, 1200)


@dataclass(frozen=True)
class Inputs:
    """The channels, boolean masks on the first one's grid, and any doubts about them."""

    images: list[Image]
    mask: Tensor | None
    lesion: Tensor | None
    warnings: list[str]
    mask_files: tuple[Path, ...] = ()


def screen(image: Image) -> list[str]:
    """Refuse what is plainly no scan, and return doubts about the rest."""
    name, volume = image.name, image.volume
    extent = [size * mm for size, mm in zip(volume.shape, volume.spacing_mm, strict=True)]
    if min(extent) < HEAD_EXTENT_MM[0] or max(extent) > HEAD_EXTENT_MM[1]:
        size = " x ".join(f"{mm:.3g}" for mm in extent)
        raise InputError(
            f"{name} spans {size} mm, which is no head. Check its voxel size and unit."
        )
    step = max(round(volume.shape.numel() ** 0.5 / 500), 1)
    finest = min(range(3), key=volume.spacing_mm.__getitem__)
    lines = volume.data[0].movedim(finest, 2)[::step, ::step]
    levels, ranks = lines.unique(return_inverse=True)
    if len(levels) == 1:
        raise InputError(f"{name} is empty: every voxel is {float(levels[0]):g}.")
    if len(levels) < 16:
        raise InputError(
            f"{name} has only {len(levels)} values, like a mask or a label map. Pass the scan."
        )
    ranks = ranks.float()  # Unlike intensities, ranks do not let one hot voxel dominate.
    here, there = ranks[..., :-1].flatten(), ranks[..., 1:].flatten()
    if torch.corrcoef(torch.stack([here, there]))[0, 1] < 0.08:
        raise InputError(f"{name} is pure noise: neighbouring voxels are unrelated.")
    signal = ranks[..., 3:] > ranks.mean()
    flat = (ranks[..., 3:] == ranks[..., :-3]) & signal
    if flat.sum() > 0.45 * signal.sum():
        return [f"{name} is made of flat patches, like a label map. Check that it is a scan."]
    return []


def read_mask(source: Any, scan: Volume, *, may_be_empty: bool = False) -> Tensor:
    """A mask of any type on any grid, as booleans on the scan's grid.

    Whole numbers count wherever they are above 0, and fractions above half of their maximum.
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
    mask = image.volume.holding(inside.float()).sample(scan.points_mm(), pad="zeros")[0] > 0.5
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


def read_inputs(images: Sequence[Any], mask: Any = None, lesion: Any = None) -> Inputs:
    """Read everything that one segmentation needs."""
    if not images:
        raise InputError("No image was given.")
    channels = [read_image(source) for source in images]
    warnings = [doubt for image in channels for doubt in (*image.warnings, *screen(image))]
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
