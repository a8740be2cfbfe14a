"""The names of an atlas's regions, from the lookup table that belongs to it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.atlases.lookup import read_lookup, read_xml
from brainseg_torch.io.limits import MAX_HEADER_BYTES
from brainseg_torch.io.subjects import without_extensions

_EXTENSION = r"\.(tsv|csv|txt|lut|ctab|xml)"
_ENDING = rf"(\.nii(\.gz)?)?([-_.]?(labels|(color)?lut|order))?{_EXTENSION}"
_FREESURFERS = re.compile(r"aseg|aparc|wmparc", re.I)


def _entities(stem: str) -> set[str]:
    return set(stem.split("_")[:-1])


def _tables(folder: Path, pattern: str) -> list[Path]:
    found = (path for path in sorted(folder.glob(pattern)) if path.is_file())
    return [path for path in found if path.stat().st_size <= MAX_HEADER_BYTES]


def _candidates(atlas: Path) -> Iterator[Path]:
    """The lookup tables that may belong to an atlas, the most likely first."""
    stem, folder = without_extensions(atlas.name), atlas.absolute().parent
    name = f"{re.escape(stem)}{_ENDING}|labels_{re.escape(stem.removeprefix('atlas_'))}{_EXTENSION}"
    own = [path for path in _tables(folder, "*") if re.fullmatch(name, path.name, re.I)]
    yield from sorted(own, key=lambda path: path.suffix != ".tsv")
    if stem.endswith(("_dseg", "_probseg")):  # BIDS's inheritance: one table for all resolutions.
        tables = _tables(folder, f"*{stem.rpartition('_')[2]}.tsv") + _tables(folder, "*dseg.tsv")
        fitting = [path for path in tables if _entities(path.stem) <= _entities(stem)]
        yield from sorted(fitting, key=lambda path: -len(_entities(path.stem)))
    # FSL keeps its XML files in the parent folder.
    for path in _tables(folder, "*.xml") + _tables(folder.parent, "*.xml"):
        listed = (
            PurePosixPath((each.text or "").strip())
            for each in read_xml(path).iterfind("header/images/*")
        )
        if stem in (without_extensions(each.name) for each in listed):
            yield path
    if _FREESURFERS.search(stem):
        yield from _tables(folder, "FreeSurferColorLUT.txt")


def _distinct(numbers: Sequence[int], table: dict[int, str]) -> list[str]:
    """Unique names: an unnamed region is called by its number, and repeats get theirs added."""
    names = [" ".join(table.get(number, "").split()) or str(number) for number in numbers]
    counts = Counter([*names, "subject"])
    return [f"{n}_{k}" if counts[n] > 1 else n for n, k in zip(names, numbers, strict=True)]


def name_regions(
    atlas: Path | None, numbers: Sequence[int], *, are_volumes: bool
) -> tuple[list[str], Path | None, list[str]]:
    """A name for each label (or volume, from 1), the table that gave them, and any warnings."""
    flags = []
    for path in _candidates(atlas) if atlas else ():
        try:
            table = read_lookup(path, None if are_volumes else numbers)
        except InputError as error:
            flags.append(f"{error} The regions of {atlas} keep their numbers.")
            continue
        if are_volumes and len(table) == len(numbers):  # Whether the table counts from 0 or from 1.
            table = dict(zip(numbers, map(table.__getitem__, sorted(table)), strict=True))
        unnamed = [number for number in numbers if number not in table]
        is_misfit = are_volumes and table.keys() - {0} != set(numbers)
        if is_misfit or len(unnamed) == len(numbers):
            flags.append(f"{path} does not list the regions of {atlas}, and was not used.")
            continue
        flags = [f"{path} has no name for {len(unnamed)} of the labels of {atlas}."] * bool(unnamed)
        return _distinct(numbers, table), path, flags
    return [str(number) for number in numbers], None, flags[:1]
