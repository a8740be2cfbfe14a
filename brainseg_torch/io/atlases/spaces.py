"""Carry an atlas that says it lies in FSL's version of MNI space into ours."""

import re
from contextlib import suppress
from pathlib import Path

import torch
from nibabel import AnalyzeHeader
from nibabel.spatialimages import SpatialImage

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.subjects import without_extensions
from brainseg_torch.io.text import read_json

FSL = "MNI152NLin6Asym"
# From our template's millimetres to FSL's, as `scripts/fit_fsl_affine.py` prints it.
TO_FSL = (
    (0.9803, 0.0028, 0.0045, 0.5238),
    (0.0009, 0.9873, 0.0127, -0.5896),
    (0.0001, 0.0064, 0.9756, 0.9121),
    (0, 0, 0, 1),
)
_TEMPLATE = re.compile(r"(?P<fsl>NLin6(Asym)?(?!Sym)|FSL.?MNI152)|NLin2009|2009[abc]", re.I)


def space_of(path: Path | None, image: SpatialImage) -> str | None:
    """`FSL` if its name, sidecar, header or TemplateFlow folder says so. The first to say rules."""
    said = [str(image.header["descrip"])] if isinstance(image.header, AnalyzeHeader) else []
    if path is not None:
        with suppress(InputError):
            sidecar = read_json(path.with_name(f"{without_extensions(path.name)}.json"))
            said[:0] = [str(sidecar.get(key)) for key in ("Space", "SpatialReference", "Template")]
        # `space-` names where an atlas is now, and `tpl-` may be where it came from.
        said = [*re.findall("space-[^_]+", path.name), path.name, *said]
        said += re.findall("^tpl-.+", path.absolute().parent.name)
    match = next(filter(None, map(_TEMPLATE.search, said)), None)
    return FSL if match and match["fsl"] else None


def in_our_space(grid: Volume, space: str | None) -> Volume:
    if space is None:
        return grid
    return Volume(grid.data, torch.tensor(TO_FSL, dtype=torch.float64).inverse() @ grid.affine)
