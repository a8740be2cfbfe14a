"""Surfaces and their values as GIfTI files, with the metadata that Connectome Workbench reads."""

import base64
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel import gifti
from torch import Tensor

from brainseg_torch.core.rounding import to_steps

STRUCTURES = {"lh": "CortexLeft", "rh": "CortexRight"}
SURFACES = {
    "white": {"GeometricType": "Anatomical", "AnatomicalStructureSecondary": "GrayWhite"},
    "pial": {"GeometricType": "Anatomical", "AnatomicalStructureSecondary": "Pial"},
    "inflated": {"GeometricType": "Inflated"},
    "sphere": {"GeometricType": "Spherical"},
}
# Numbers are rounded to so many steps per unit, because they then compress well.
VALUE_STEPS, POSITION_STEPS, INFLATED_STEPS = 512, 256, 32


def _array(values: Tensor, intent: str, meta: Mapping[str, str], **more: Any) -> Any:
    data = values.detach().cpu().numpy()
    data = data.astype(np.float32 if values.is_floating_point() else np.int32, order="C")
    return gifti.GiftiDataArray(data, f"NIFTI_INTENT_{intent}", meta=dict(meta), **more)


def _encode(side: str, *arrays: Any, **more: Any) -> bytes:
    """nibabel writes all but the numbers, which its zlib would take seconds to compress."""
    packed = [base64.b64encode(isal_zlib.compress(each.data.data, 1)) for each in arrays]
    for each in arrays:
        each.data = each.data[:0]  # Its `dims` stay.
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=STRUCTURES[side])
    empty = gifti.GiftiImage(darrays=list(arrays), meta=meta, **more).to_bytes()
    return re.sub(b"(?<=<Data>)[^<]*", lambda _: packed.pop(0), empty)


def encode_surface(side: str, kind: str, positions: Tensor, faces: Tensor) -> bytes:
    """One of `SURFACES`. A sphere is not rounded, which could flip its smallest faces."""
    meta = {"AnatomicalStructurePrimary": STRUCTURES[side], **SURFACES[kind]}
    space = "NIFTI_XFORM_SCANNER_ANAT" if kind in ("white", "pial") else "NIFTI_XFORM_UNKNOWN"
    code = gifti.gifti.xform_codes.code[space]
    steps = INFLATED_STEPS if kind == "inflated" else POSITION_STEPS
    points = positions if kind == "sphere" else to_steps(positions.detach(), steps)
    return _encode(
        side,
        _array(points, "POINTSET", meta, coordsys=gifti.GiftiCoordSystem(code, code)),
        _array(faces, "TRIANGLE", {"TopologicalType": "Closed"}),
    )


def encode_midthickness(white: Path, pial: Path) -> bytes:
    """The surface halfway between those of two files."""
    inner, outer = (gifti.GiftiImage.from_bytes(path.read_bytes()) for path in (white, pial))
    points = inner.darrays[0]
    points.data = (points.data + outer.darrays[0].data) / 2
    points.meta["AnatomicalStructureSecondary"] = "MidThickness"
    return inner.to_bytes()


def encode_shape(side: str, name: str, values: Tensor) -> bytes:
    """A value per vertex. One that is not 0 is never rounded to 0, which means "none"."""
    rounded = to_steps(values.detach(), VALUE_STEPS)
    return _encode(side, _array(rounded.where(rounded != 0, values), "SHAPE", {"Name": name}))


def encode_labels(
    side: str, name: str, labels: Tensor, names: Mapping[int, tuple[str, tuple[int, int, int]]]
) -> bytes:
    """A label per vertex, with each one's name and colour. Label 0 is transparent."""
    table = gifti.GiftiLabelTable()
    for number, (text, colour) in {0: ("unknown", (0, 0, 0)), **names}.items():
        label = gifti.GiftiLabel(number, *(part / 255 for part in colour), float(number > 0))
        label.label = text
        table.labels.append(label)
    return _encode(side, _array(labels, "LABEL", {"Name": name}), labeltable=table)
