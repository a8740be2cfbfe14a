"""The names of an atlas's regions, from a table beside it: BIDS's, FreeSurfer's or FSL's."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.limits import MAX_HEADER_BYTES
from brainseg_torch.io.subjects import without_extensions
from brainseg_torch.io.text import read_bytes, read_text

_ENDING = r"(\.nii(\.gz)?)?([-_.]?(labels|(color)?lut|order))?\.(tsv|csv|txt|lut|ctab|xml)"
_FREESURFERS = re.compile(r"aseg|aparc|wmparc", re.I)


def _entities(stem: str) -> set[str]:
    return set(stem.split("_")[:-1])


def _xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(read_bytes(path))
    except (ElementTree.ParseError, LookupError, ValueError):
        return ElementTree.Element("broken")


def _tables(folder: Path, pattern: str) -> list[Path]:
    found = (path for path in sorted(folder.glob(pattern)) if path.is_file())
    return [path for path in found if path.stat().st_size <= MAX_HEADER_BYTES]


def _candidates(atlas: Path) -> Iterator[Path]:
    """The lookup tables that may belong to an atlas, the most likely first."""
    stem, folder = without_extensions(atlas.name), atlas.absolute().parent
    own = [p for p in _tables(folder, "*") if re.fullmatch(re.escape(stem) + _ENDING, p.name, re.I)]
    yield from sorted(own, key=lambda path: path.suffix != ".tsv")
    if stem.endswith(("_dseg", "_probseg")):  # BIDS's inheritance: one table for all resolutions.
        tables = _tables(folder, f"*{stem.rpartition('_')[2]}.tsv") + _tables(folder, "*dseg.tsv")
        fitting = [path for path in tables if _entities(path.stem) <= _entities(stem)]
        yield from sorted(fitting, key=lambda path: -len(_entities(path.stem)))
    # FSL keeps its XML files in the parent folder.
    for path in _tables(folder, "*.xml") + _tables(folder.parent, "*.xml"):
        listed = (
            PurePosixPath((each.text or "").strip())
            for each in _xml(path).iterfind("header/images/*")
        )
        if stem in (without_extensions(each.name) for each in listed):
            yield path
    if _FREESURFERS.search(stem):
        yield from _tables(folder, "FreeSurferColorLUT.txt")


def _read(path: Path) -> dict[int, str]:
    if path.suffix.lower() == ".xml":
        root = _xml(path)
        # A probabilistic atlas counts its volumes from 0, and its summary's labels from 1.
        first = (root.findtext("header/type") or "").strip().lower().startswith("prob")
        pairs = [(each.get("index", ""), each.text or "") for each in root.iter("label")]
        return {int(n) + first: name for n, name in pairs if n.isdecimal()}
    lines = [line for line in read_text(path).splitlines() if line.strip() and line[0] != "#"]
    delimiter = {".tsv": "\t", ".csv": ","}.get(path.suffix.lower())
    rows = list(csv.reader(lines, delimiter=delimiter)) if delimiter else [*map(str.split, lines)]
    header = [cell.strip().lower() for cell in rows[0]] if rows else []
    index, name = (header.index(c) if c in header else at for at, c in enumerate(("index", "name")))
    rows = [row for row in rows if len(row) > max(index, name) and row[index].strip().isdecimal()]
    names = {int(row[index]): row[name] for row in rows}
    # ITK-SNAP's label files and MRIcron's colour tables have a number where the name would be.
    return {} if all(text.strip().isdecimal() for text in names.values()) else names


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
            table = _read(path)
        except (InputError, csv.Error):
            table = {}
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
