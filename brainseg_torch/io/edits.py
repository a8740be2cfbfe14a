"""A user's edits of a result: the voxels in which a map differs from our own copy of it.

A result keeps that copy in `.unedited/`, and the edits that it follows in `edits/`. Being
differences, they can be applied to what any later model finds.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import Image, explaining, oriented, read_image
from brainseg_torch.io.summaries import EDITABLE, EDITS, SUMMARY, UNEDITED, own_files, read_summary
from brainseg_torch.io.text import read_text

UNTOUCHED = -1
BINARY = ("mask", "lesions")
ROUNDING = 0.1  # An editor may scale whole numbers into another data type.
COPYING_SECONDS = 10  # The files of a folder that was copied are about this close in time.
DISCARD = "pass --discard-edits to lose the edits"


@dataclass(frozen=True)
class Edits:
    """The edits of one result.

    Attributes:
        folder: The result's.
        maps: By each edited map's name, the user's values (1, X, Y, Z), and else `UNTOUCHED`.
        classes, has_protocol: What the numbers of `labels` and `structures` meant.
    """

    folder: Path = Path()
    maps: Mapping[str, Volume] = field(default_factory=dict)
    classes: tuple[str, ...] = ()
    has_protocol: bool = False

    def digest(self) -> str:
        hasher = hashlib.sha256()
        for name, edit in self.maps.items():
            places = (edit.data != UNTOUCHED).nonzero()
            hasher.update(name.encode() + places.numpy().tobytes())
            hasher.update(edit.data[*places.T].numpy().tobytes())
        return hasher.hexdigest()

    def in_file_of(self, scan: Image) -> dict[str, Tensor]:
        """The maps (X, Y, Z), as the scan's file lays out its voxels."""
        if not all(edit.same_grid(scan.volume) for edit in self.maps.values()):
            raise InputError(
                f"{self.folder} was edited on another grid than that of {scan.name}. "
                f"Choose another output folder, or {DISCARD}."
            )
        return {name: scan.grid.to_file(edit.data[0]) for name, edit in self.maps.items()}


def _read_exactly(path: Path) -> Volume:
    with explaining(str(path)):
        image = nib.load(path)
        return oriented(image, torch.from_numpy(np.asarray(image.dataobj, "i4")), str(path)).volume


def _allowed(folder: Path, name: str) -> list[int]:
    """The numbers in a map's lookup table. A lesion may be drawn where there was none."""
    rows = [line.split() for line in read_text(folder / f"{name}.txt").splitlines()]
    numbers = [int(row[0]) for row in rows if row and row[0].isdecimal()]
    return [*numbers, len(numbers)] if name == "labels" and rows[-1][1] != "lesion" else numbers


def _difference(folder: Path, name: str) -> Volume:
    path = folder / f"{name}.nii.gz"
    ours, theirs = _read_exactly(folder / UNEDITED / path.name), read_image(path).volume
    if not theirs.same_grid(ours):
        raise InputError(
            f"{path} no longer lies on the scan's grid. Save it again without cropping or "
            f"resampling, with corrected.nii.gz as the reference, or {DISCARD}."
        )
    values = theirs.data.round()
    if (theirs.data - values).abs().max() > ROUNDING or values.min() < 0:
        raise InputError(
            f"{path} holds values that are no labels, as after smoothing or interpolation. "
            f"Save it as whole numbers from 0, or {DISCARD}."
        )
    values = (values.clamp_max(1) if name in BINARY else values).int()
    is_edited = values != ours.data
    if name not in BINARY:
        for number in set(values[is_edited].unique().tolist()) - set(_allowed(folder, name)):
            raise InputError(
                f"{path} holds the label {number}, which {name}.txt does not list. Paint it over."
            )
    return ours.with_data(values.where(is_edited, UNTOUCHED))


def _is_rewritten(folder: Path, name: str) -> bool:
    path = folder / f"{name}.nii.gz"
    if not path.is_file():
        return False
    if (copy := folder / UNEDITED / path.name).is_file():
        return path.read_bytes() != copy.read_bytes()
    if (folder / SUMMARY).is_file() and path.name in own_files(folder):
        seconds = path.stat().st_mtime - (folder / SUMMARY).stat().st_mtime
        if seconds > COPYING_SECONDS:
            raise InputError(
                f"{path} was changed after its result was written, which has no copy to compare it "
                "with. To keep it as an edit, move it away, run with --overwrite, put it back and "
                f"run again. Or {DISCARD}."
            )
    return False


def new_edits(folder: Path) -> dict[str, Volume]:
    """Those that the result does not follow yet."""
    found = {name: _difference(folder, name) for name in EDITABLE if _is_rewritten(folder, name)}
    return {name: edit for name, edit in found.items() if (edit.data != UNTOUCHED).any()}


def has_edits(folder: Path) -> bool:
    """Whether there is anything to discard, even a map that cannot be read."""
    try:
        return bool(read_edits(folder).maps)
    except InputError:
        return True


def read_edits(folder: Path) -> Edits:
    """The earlier edits and the new ones. In one voxel the later wins, and else the mask."""
    paths = {name: folder / EDITS / f"{name}.nii.gz" for name in EDITABLE}
    maps = {name: _read_exactly(path) for name, path in paths.items() if path.is_file()}
    for name, new in new_edits(folder).items():
        is_new = new.data != UNTOUCHED
        # To erase a structure or a lesion says nothing of the tissue, and to add to the mask
        # contradicts no label.
        is_erased = new.data == 0
        for other, edit in maps.items():
            if name == "mask":
                overruled = is_erased | is_new & (edit.data == 0) & (other == "labels")
            else:
                overruled = is_new if name == "labels" else is_new & ~is_erased
            edit.data.masked_fill_(overruled, UNTOUCHED)
        maps[name] = new.with_data(new.data.where(is_new, maps.get(name, new).data))
    kept = {n: maps[n] for n in EDITABLE if n in maps and (maps[n].data != UNTOUCHED).any()}
    summary = (read_summary(folder) if kept else None) or {}
    has_protocol = "protocol" in summary.get("measures", ())
    return Edits(folder, kept, tuple(summary.get("volumes_ml", ())), has_protocol)
