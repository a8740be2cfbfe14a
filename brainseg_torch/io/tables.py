"""Cohort tables, and the subjects that they or a list of scans name."""

import csv
import difflib
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.text import read_text

COLUMNS = ("image", "subject", "label", "mask", "lesion")
_EXTENSIONS = re.compile(r"(\.(nii|img|hdr|mg[hz]|mnc|nrrd|nhdr|mh[ad]))?(\.gz|\.bz2)?$", re.I)
_RESERVED = ("volumes.tsv", "index.html", "failures.json")


@dataclass(frozen=True)
class Subject:
    """One head's files. `name` is safe as a folder's name."""

    name: str
    images: tuple[Path, ...]
    mask: Path | None = None
    lesion: Path | None = None
    label: Path | None = None

    def inputs(self) -> list[Path]:
        return [path for path in (*self.images, self.mask, self.lesion) if path]


def folder_name(text: str) -> str:
    """A name that stays inside its parent, is not hidden and is none of the cohort's own files."""
    name = re.sub(r"[/\\:\x00-\x1f\x7f]", "_", text).strip().lstrip(". ")
    name = name.encode(errors="replace")[:200].decode(errors="ignore") or "scan"
    return f"{name}_" if name.lower() in _RESERVED else name


def without_extensions(name: str) -> str:
    return _EXTENSIONS.sub("", name, count=1)


def name_scans(paths: Sequence[Path], taken: Sequence[str] = ()) -> list[str]:
    """Each file's name without extensions. Equal names gain their folders' names, or a number."""
    parts = [
        [*path.absolute().parent.parts[1:], without_extensions(path.absolute().name)]
        for path in paths
    ]
    groups: dict[str, list[list[str]]] = {}
    for each in parts:
        groups.setdefault(each[-1].casefold(), []).append(each)
    depths = {}
    for stem, group in groups.items():
        distinct = len({tuple(each) for each in group})
        depths[stem] = next(
            depth for depth in range(1, 1000) if len({tuple(e[-depth:]) for e in group}) == distinct
        )
    names, used = [], {name.casefold() for name in taken}
    for each in parts:
        name = base = folder_name("_".join(each[-depths[each[-1].casefold()] :]))
        copy = 1
        while name.casefold() in used:
            name = f"{base}_{(copy := copy + 1)}"
        used.add(name.casefold())
        names.append(name)
    return names


def _find_header(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The column names and the numbered rows below them. Title lines above are passed over."""
    best: tuple[int, list[str], list[tuple[int, list[str]]]] = (0, [], [])
    for delimiter in ",\t;|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [
                (reader.line_num, [cell.strip(" \t\xa0\u200b") for cell in row]) for row in reader
            ]
        except csv.Error as error:
            raise SettingsError(f"{path} is not a table: {error}.") from None
        for index, (_, row) in enumerate(rows[:20]):
            header = [re.sub(r"[\s_#]", "", cell).lower() for cell in row]
            if "image" in header and len(header) > best[0]:
                best = len(header), header, rows[index + 1 :]
    if not best[0]:
        raise SettingsError(f"{path} has no column named 'image'.")
    return best[1], [(line, row) for line, row in best[2] if any(row)]


def _check_columns(header: list[str], path: Path) -> None:
    for name, count in Counter(filter(None, header)).items():
        is_ours = name in COLUMNS or re.fullmatch(r"image\d+", name)
        if is_ours and count > 1:
            raise SettingsError(f"{path} has the column '{name}' twice.")
        close = difflib.get_close_matches(name, set(COLUMNS) - set(header), 1, 0.75)
        if close and not is_ours:  # Ignoring a column 'masks' would give a wrong result.
            raise SettingsError(
                f"{path} has a column '{name}'. Rename it, to '{close[0]}' if meant."
            )


def read_cohort(path: Path) -> list[Subject]:
    """Read a CSV or TSV file. Its paths are relative to itself, and other columns are ignored."""
    header, rows = _find_header(read_text(path), path)
    _check_columns(header, path)
    further = sorted((n for n in header if re.fullmatch(r"image\d+", n)), key=lambda n: int(n[5:]))

    def file(cell: str | None) -> Path | None:
        if not cell or cell.lower() in ("n/a", "na"):
            return None
        as_written = path.parent / Path(cell).expanduser()
        return as_written if as_written.exists() else path.parent / cell.replace("\\", "/")

    records = []
    for line, row in rows:
        record = dict(zip(header, row, strict=False))
        if any(row[len(header) :]):
            raise SettingsError(f"{path}, line {line}, has more cells than there are columns.")
        if not file(record.get("image")):
            raise SettingsError(f"{path}, line {line}, names no image.")
        records.append(record)
    if not records:
        raise SettingsError(f"{path} lists no scans.")
    given = [folder_name(record["subject"]) for record in records if record.get("subject")]
    for name, count in Counter(name.casefold() for name in given).items():
        if count > 1:
            raise SettingsError(f"{path} names the subject '{name}' {count} times.")
    unnamed = [path.parent / r["image"].replace("\\", "/") for r in records if not r.get("subject")]
    named, derived = iter(given), iter(name_scans(unnamed, given))
    return [
        Subject(
            next(named if record.get("subject") else derived),
            tuple(filter(None, (file(record.get(column)) for column in ("image", *further)))),
            *(file(record.get(column)) for column in ("mask", "lesion", "label")),
        )
        for record in records
    ]
