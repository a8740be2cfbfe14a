"""Atlases on the fsaverage surface, from FreeSurfer's annotation files."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from nibabel import freesurfer
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.subjects import folder_name

SIDES = ("lh", "rh")
# Of fsaverage5, fsaverage6 and fsaverage. Each finer mesh begins with the coarser one's vertices.
VERTEX_COUNTS = (10_242, 40_962, 163_842)
_NO_CORTEX = re.compile(r"^(unknown|\?+|corpus_?callosum)$|medial[_ ]?wall|^[LR]_\?+", re.I)


class Parcellation(NamedTuple):
    """One side's `labels` (10242,) on fsaverage5, and their names and colours. 0 is no region."""

    labels: Tensor
    names: Mapping[int, tuple[str, tuple[int, int, int]]]


@dataclass(frozen=True)
class SurfaceAtlas:
    name: str
    sides: Mapping[str, Parcellation]


def annotation_files(path: Path) -> dict[str, Path]:
    """Both sides' files, from the name of either."""
    side, _, rest = path.name.partition(".")
    if side not in SIDES or rest == "annot":
        raise InputError(f"{path} must be named lh.NAME.annot, with rh.NAME.annot beside it.")
    return {each: path.with_name(f"{each}.{rest}") for each in SIDES}


def _read(path: Path) -> Parcellation:
    if not path.is_file():
        raise InputError(f"{path} does not exist. A surface atlas needs a file for each side.")
    with path.open("rb") as file:
        start = file.read(4)
    try:
        if (count := struct.unpack(">i", start)[0]) not in VERTEX_COUNTS:
            raise InputError(
                f"{path} is no annotation of fsaverage, fsaverage6 or fsaverage5: it lists {count} "
                "vertices. Resample it with mri_surf2surf."
            )
        codes, table, texts = freesurfer.read_annot(path, orig_ids=True)
    except InputError:
        raise
    except Exception as error:  # nibabel raises whatever NumPy does, or a bare Exception.
        raise InputError(f"{path} is damaged, cut off or no annotation ({error}).") from None
    # The table has a row of zeros for each number that it skips, but no name.
    rows = table.tolist() if len(table) == len(texts) else table[table[:, 4] > 0].tolist()
    labels, names = np.zeros(count, "i8"), dict[int, tuple[str, tuple[int, int, int]]]()
    for (red, green, blue, _, code), text in zip(rows, texts[-len(rows) :], strict=False):
        name = "_".join(text.decode(errors="replace").split())
        if (inside := codes == code).any() and not _NO_CORTEX.search(name):
            if labels[inside].any():
                raise InputError(f"{path} gives {name} the colour of another region.")
            labels[inside] = len(names) + 1
            names[len(names) + 1] = name, (red, green, blue)
    if not names or len({name for name, _ in names.values()}) < len(names):
        raise InputError(f"{path} has no regions, or gives two of them one name.")
    return Parcellation(torch.from_numpy(labels[: VERTEX_COUNTS[0]]), names)


def read_annotations(path: Path) -> SurfaceAtlas:
    files = annotation_files(path)
    name = folder_name(path.name[len("lh.") : -len(".annot")])
    return SurfaceAtlas(name, {side: _read(file) for side, file in files.items()})
