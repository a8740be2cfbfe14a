"""The folders `surf/` and `label/`."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nibabel import freesurfer
from torch import Tensor

from brainseg_torch.core.names import VERSION
from brainseg_torch.export.freesurfer.volumes import LIA, SIDE
from brainseg_torch.io.atlases.annotations import Parcellation
from brainseg_torch.measures.contract import spread_colour
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.inflation import SPHERE_RADIUS
from brainseg_torch.measures.cortex.mesh import Mesh
from brainseg_torch.measures.cortex.regions import DESIKAN_REGIONS

UNKNOWN_COLOUR = (25, 5, 25)


def curvatures(mesh: Mesh, positions: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the Gaussian curvature (N,). As in FreeSurfer, a sulcus has a positive mean.

    The shape operator is fitted to how the normal turns along the edges at each vertex.
    """
    positions = mesh.smoothed(positions, 2)
    normals = mesh.normals(positions)
    steps, turns = (
        torch.stack([corners[n] - corners[n - 1] for n in range(3)], 2)
        for corners in map(mesh.corners, (positions, normals))
    )
    spread, turning = (
        mesh.smoothed(mesh.sum_of_faces((each @ steps.mT).flatten(1)), 2).view(-1, 3, 3)
        for each in (steps, turns)
    )
    along = normals[:, :, None] * normals[:, None]
    tangent = torch.eye(3) - along
    inverse = (tangent @ spread @ tangent + along + 1e-6 * torch.eye(3)).inverse()
    shape = tangent @ turning @ tangent @ inverse
    trace, squared = (torch.einsum("nii->n", each) for each in (shape, shape @ shape))
    return -trace / 2, (trace.square() - squared) / 2


def _written(write: Callable[..., None], *arguments: Any) -> bytes:
    """nibabel writes these formats only to a path."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file"), *arguments)
        return path.read_bytes()


def _annotation(regions: Parcellation) -> bytes:
    """A region's row in the colour table is its number, which scripts add to 1000 or 2000."""
    unused = {n: (DESIKAN_REGIONS.get(n, "corpuscallosum"), spread_colour(n)) for n in range(1, 36)}
    rows = [(unused | dict(regions.names))[n] for n in range(1, max(regions.names) + 1)]
    colours = [colour for _, colour in rows]  # The file knows a region by its colour.
    unknown = next(c for n in range(231) if (c := (25 + n, *UNKNOWN_COLOUR[1:])) not in colours)
    table = np.array([(*colour, 0) for colour in (unknown, *colours)])
    labels = regions.labels.where(regions.labels > 0, -1).numpy()
    names = [b"unknown", *(name.encode() for name, _ in rows)]
    return _written(freesurfer.write_annot, labels, table, names)


def _label(vertices: Tensor, positions: Tensor) -> bytes:
    rows = zip(vertices.tolist(), positions[vertices].tolist(), strict=True)
    lines = "".join(f"{n} {x:.3f} {y:.3f} {z:.3f} 0.0\n" for n, (x, y, z) in rows)
    return f"#!ascii label, vox2ras=TkReg\n{len(vertices)}\n{lines}".encode()


def surface_files(
    side: str,
    found: Hemisphere,
    curvature: Tensor,
    parcellations: Mapping[str, Parcellation],
    affine: np.ndarray,
) -> dict[str, bytes]:
    """Positions are in surface RAS, whose origin is the centre of the conformed grid `affine`."""
    centre = (affine @ [*[SIDE / 2] * 3, 1])[:3]
    white, pial = (each - torch.from_numpy(centre) for each in (found.white, found.pial))
    grid = {"head": [2, 0, 20], "valid": "1  # volume info valid", "filename": "../mri/orig.mgz"}
    axes = dict(zip(("xras", "yras", "zras"), LIA.T, strict=True))
    geometry = {**grid, **axes, "volume": [SIDE] * 3, "voxelsize": [1.0] * 3, "cras": centre}

    def surface(positions: Tensor) -> bytes:
        arrays, stamp = (positions.numpy(), found.mesh.faces.numpy()), f"brainseg-torch {VERSION}"
        return _written(freesurfer.write_geometry, *arrays, stamp, geometry)

    files = dict.fromkeys(("white", "orig", "smoothwm"), surface(white))
    files |= dict.fromkeys(("sphere", "sphere.reg"), surface(SPHERE_RADIUS * found.sphere))
    files |= {"pial": surface(pial), "inflated": surface(found.inflated - found.inflated.mean(0))}
    shapes = {"thickness": found.thickness_mm, "area": found.area_mm2, "sulc": found.depth_mm}
    for name, values in (shapes | {"volume": 1000 * found.volume_ml, "curv": curvature}).items():
        files[name] = _written(freesurfer.write_morph_data, values.numpy(), len(found.mesh.faces))
    labels = {f"{name}.annot": _annotation(each) for name, each in parcellations.items()}
    labels["cortex.label"] = _label(found.regions.nonzero()[:, 0], white)
    return {
        f"{folder}/{side}.{name}": content
        for folder, named in (("surf", files), ("label", labels))
        for name, content in named.items()
    }
