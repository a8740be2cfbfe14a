"""Slices to scroll through, packed for the viewer on a scan's page."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from isal import isal_zlib
from PIL import Image
from torch import Tensor

from brainseg_torch.core.filters import Spacing, coarser, pick, resize
from brainseg_torch.report.pictures import EDGES, PLANES, data_url

FINEST_MM, FEWEST_SLICES, JPEG_QUALITY = 1.0, 3, 78
Colour = tuple[int, int, int]


@dataclass(frozen=True)
class Layers:
    """A grey image and an overlay on one (X, Y, Z) grid.

    Attributes:
        window: The intensities that are black and white.
        overlay: uint8 rows of `palette`, counted from 1, with 0 for nothing.
        centres: Voxels that slices must pass through. The viewer opens at the first.
    """

    image: Tensor
    window: tuple[float, float]
    overlay: Tensor
    palette: Sequence[Colour]
    spacing_mm: Spacing
    centres: Sequence[Sequence[int]]


def _sheet(
    volume: Tensor, axis: int, indices: list[int], shape: list[int], *, smooth: bool
) -> Tensor:
    """Slices (N, rows, columns) as they are shown: the subject's left is left, and up is up."""
    slices = volume.index_select(axis, torch.tensor(indices, device=volume.device))
    shape = [len(indices) if other == axis else size for other, size in enumerate(shape)]
    return (resize if smooth else pick)(slices, shape).movedim(axis, 0)


def _upright(sheet: Tensor) -> np.ndarray:
    return np.ascontiguousarray(sheet.cpu().numpy().transpose(0, 2, 1)[:, ::-1])


def _plane(
    layers: Layers, axis: int, count: int, centres: Sequence[Sequence[int]]
) -> dict[str, Any]:
    size, (black, white) = layers.image.shape[axis], layers.window
    even = {(2 * step + 1) * size // (2 * count) for step in range(count)}
    indices = sorted(even | {centre[axis] for centre in centres})
    shape = coarser(layers.image.shape, layers.spacing_mm, FINEST_MM)
    grey = _sheet(layers.image, axis, indices, shape, smooth=True).sub_(black)
    pixels = _upright(grey.mul_(255 / (white - black)).clamp_(0, 255).to(torch.uint8))
    overlay = _upright(_sheet(layers.overlay, axis, indices, shape, smooth=False))
    extent = [n * mm for n, mm in zip(layers.image.shape, layers.spacing_mm, strict=True)]
    return {
        "name": PLANES[axis],
        "edges": EDGES[axis],
        "shape": pixels.shape,
        "mm": extent[:axis] + extent[axis + 1 :],
        "stops": [indices.index(centre[axis]) for centre in centres],
        "grey": data_url(
            Image.fromarray(pixels.reshape(-1, pixels.shape[2])), "jpeg", JPEG_QUALITY
        ),
        "overlay": base64.b64encode(isal_zlib.compress(overlay.data, 2)).decode(),
    }


def pack(layers: Layers, *, slices: int, most_bytes: int) -> Mapping[str, Any]:
    """Up to `slices` in each plane besides the centres, and fewer if they need too many bytes."""
    limits = layers.image.shape
    centres = [
        [min(max(int(i), 0), n - 1) for i, n in zip(c, limits, strict=True)] for c in layers.centres
    ]
    while True:
        planes = [_plane(layers, axis, slices, centres[:slices]) for axis in range(3)]
        size = sum(len(plane["grey"]) + len(plane["overlay"]) for plane in planes)
        if size <= most_bytes or slices <= FEWEST_SLICES:
            return {"planes": planes, "palette": list(layers.palette)}
        slices = max(int(0.9 * slices * most_bytes / size), FEWEST_SLICES)
