"""Whole volumes and surfaces, packed for the viewer on a scan's page."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from isal import isal_zlib
from PIL import Image
from torch import Tensor

from brainseg_torch.core.filters import coarser, pick, resize
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.contract import Colour
from brainseg_torch.report.pictures import data_url

FINEST_MM, JPEG_QUALITY = 1.0, 85
STEPS_PER_MM = 8  # Of a surface's positions.
MOST_PLACES = 200


@dataclass(frozen=True)
class Layer:
    """An overlay that can be switched.

    Attributes:
        rows: (X, Y, Z) uint8 rows of `palette` and `names`, counted from 1, with 0 for nothing.
        limits: If the rows are the steps of a colour scale, the values at its ends.
        places: Where (N, 3) one can go to, in the world. Any named row is such a place too.
    """

    title: str
    rows: Tensor
    palette: Sequence[Colour]
    names: Sequence[str] = ()
    limits: tuple[float, float] | None = None
    places: Tensor = field(default_factory=lambda: torch.empty(0, 3))
    is_on: bool = True


@dataclass(frozen=True)
class Surfaces:
    """One hemisphere's `faces` (F, 3), and its `white` and `pial` positions (N, 3) in the world."""

    faces: Tensor
    white: Tensor
    pial: Tensor


@dataclass(frozen=True)
class Scene:
    """What one viewer shows. `images` (X, Y, Z) have a name, and run from 0, black, to 1, white."""

    grid: Volume
    images: Mapping[str, Tensor]
    layers: Sequence[Layer]
    surfaces: Sequence[Surfaces] = ()


def _deflated(values: np.ndarray) -> str:
    return base64.b64encode(isal_zlib.compress(np.ascontiguousarray(values).data, 2)).decode()


def _integers(values: Tensor) -> str:
    """(N, 3) small integers: zigzag-coded, and by column and byte, where they compress best."""
    signed = values.int().cpu().numpy()
    return _deflated(((signed << 1) ^ (signed >> 31)).astype("<i4", order="C").view("u1").T)


def _steps(values: Tensor) -> Tensor:
    return values.diff(dim=0, prepend=torch.zeros_like(values[:1]))


def _sheet(image: Tensor) -> dict[str, Any]:
    """The axial slices as the tiles of one JPEG. A tile fills whole blocks of 8 pixels."""
    grey = (255 * image).clamp_(0, 255).to(torch.uint8).permute(2, 1, 0).cpu().numpy()
    columns = math.ceil(len(grey) ** 0.5)
    grey = np.pad(grey, [(0, -n % m) for n, m in zip(grey.shape, (columns, 8, 8), strict=True)])
    _, high, wide = grey.shape
    pixels = grey.reshape(-1, columns, high, wide).swapaxes(1, 2).reshape(-1, columns * wide)
    return {"url": data_url(Image.fromarray(pixels), "jpeg", JPEG_QUALITY), "tile": [wide, high]}


def _layer(layer: Layer, grid: Volume) -> dict[str, Any]:
    places = transform(grid.affine.inverse(), layer.places[:MOST_PLACES].T).T
    return {
        "title": layer.title,
        "rows": _deflated(pick(layer.rows, grid.shape).permute(2, 1, 0).cpu().numpy()),
        "palette": list(layer.palette),
        "names": list(layer.names),
        "limits": layer.limits,
        "places": places.round().long().tolist(),
        "isOn": layer.is_on,
    }


def _mesh(surfaces: Surfaces, grid: Volume) -> dict[str, str]:
    """Positions are in steps along the grid's axes. The order of faces and corners is free."""
    scale = STEPS_PER_MM * torch.tensor(grid.spacing_mm)
    white, pial = (
        (transform(grid.affine.inverse(), each.T).T * scale).round()
        for each in (surfaces.white, surfaces.pial)
    )
    faces = np.sort(surfaces.faces.numpy(), 1)
    first, second, third = torch.from_numpy(faces[np.lexsort(faces.T[::-1])]).T
    return {
        "faces": _integers(torch.stack([_steps(first), second - first, third - second], 1)),
        "white": _integers(_steps(white)),
        "pial": _integers(_steps(pial - white)),
    }


def pack(scene: Scene, resolution_mm: float = FINEST_MM) -> dict[str, Any]:
    """As `viewer.js` reads it, in voxels of no less than about `resolution_mm`."""
    shape = coarser(scene.grid.shape, scene.grid.spacing_mm, resolution_mm)
    grid = scene.grid.with_data(torch.empty(0, *shape))
    return {
        "shape": shape,
        "mm": grid.spacing_mm,
        "affine": grid.affine[:3].tolist(),
        "images": [{"name": n} | _sheet(resize(v, shape)) for n, v in scene.images.items()],
        "layers": [_layer(layer, grid) for layer in scene.layers],
        "meshes": [_mesh(each, grid) for each in scene.surfaces],
        "stepsPerMm": STEPS_PER_MM,
    }
