"""Cohort tables, and the subjects that they name."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.columns import Columns, assign_columns, names_an_image, plain
from brainseg_torch.io.sheets import CODE_PAGES, Rows, text_rows, workbook_rows
from brainseg_torch.io.subjects import Subject, folder_name, name_scans, without_extensions
from brainseg_torch.io.text import decode, read_bytes, tidy

MISSING = ("", "n/a", "na", "#n/a", "nan", "none", "null", "-")
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
Table = tuple[list[str], Rows]  # A header, and the rows below it.


@dataclass(frozen=True)
class Cohort:
    """Subjects, with the notes and warnings that concern the cohort as a whole."""

    subjects: list[Subject]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def _file(cell: str, table: Path) -> Path | None:
    """The file that a cell names, allowing for Windows's backslashes and macOS's Unicode form."""
    if cell.lower() in MISSING:
        return None
    slashed = cell.replace("\\", "/")
    spellings = [cell, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))]
    paths = [table.parent / os.path.expanduser(text) for text in spellings]  # noqa: PTH111
    return next(filter(os.path.exists, paths), paths[1])


def _exists(cell: str, table: Path) -> bool:
    return os.path.exists(_file(cell, table) or "")  # noqa: PTH110 (It bears any text.)


def _has_extension(cell: str) -> bool:
    return without_extensions(cell) != cell


def _find_header(readings: Iterable[Rows], path: Path) -> Table:
    """Find the header row, skipping any title lines above it."""
    found = [
        (row, rows[index + 1 :])
        for rows in readings
        for index, (_, row) in enumerate(rows[:20])
        if any(map(names_an_image, row)) and not any(map(_has_extension, row))
    ]
    if not found:
        raise SettingsError(f"{path} has no column named 'image'.")
    header, rows = max(found, key=lambda t: ("image" in map(plain, t[0]), sum(map(bool, t[0]))))
    return header, [(line, row) for line, row in rows if any(row)]


def _in_code_page(raw: bytes, path: Path, refusal: InputError) -> tuple[Table, list[str]]:
    """Read the table in the code page under which most of its files exist. Warn if that is tied."""
    readings: dict[str, tuple[int, Table, list[str]]] = {}
    for page in CODE_PAGES:
        with suppress(UnicodeDecodeError, SettingsError):
            table = _find_header(text_rows(tidy(raw.decode(page)), path), path)
            odd = [
                c for row in (table[0], *(r for _, r in table[1])) for c in row if not c.isascii()
            ]
            readings[page] = sum(_exists(cell, path) for cell in odd), table, odd
    if not readings:
        raise refusal
    page = max(readings, key=lambda page: readings[page][0])
    count, table, odd = readings[page]
    if not count and any(map(_has_extension, odd)):
        raise refusal
    rivals = [other for score, _, other in readings.values() if score == count]
    unsure = [cell for cell in odd if any(cell not in other for other in rivals)]
    advice = "If that is wrong, save it as UTF-8."
    return table, [f"{path} was read as {page}, which gives '{c}'. {advice}" for c in unsure[:1]]


def _read(path: Path) -> tuple[Table, list[str]]:
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", OLD_EXCEL)):
        return _find_header(workbook_rows(raw, path), path), []
    try:
        text = decode(raw, path)
    except InputError as refusal:
        return _in_code_page(raw, path, refusal)
    return _find_header(text_rows(text, path), path), []


def _names(
    rows: Sequence[Sequence[str]],
    scans: Sequence[Path],
    columns: Columns,
    is_strict: bool,
    path: Path,
) -> list[str]:
    """Each row's folder name. Repeated IDs get the session, or else the file name, appended."""
    ids = ["" if columns.subject is None else row[columns.subject] for row in rows]
    sessions = ["" if columns.session is None else row[columns.session] for row in rows]
    for suffixes in [sessions] if is_strict else [sessions, name_scans(scans)]:
        counts = Counter(folder_name(name).casefold() for name in ids if name)
        ids = [
            f"{name}_{suffix}"
            if name and suffix and counts[folder_name(name).casefold()] > 1
            else name
            for name, suffix in zip(ids, suffixes, strict=True)
        ]
    given = [folder_name(name) for name in ids if name]
    for name, count in Counter(name.casefold() for name in given).items():
        if count > 1:
            raise SettingsError(f"{path} names the subject '{name}' {count} times.")
    derived = iter(name_scans([s for s, name in zip(scans, ids, strict=True) if not name], given))
    return [folder_name(name) if name else next(derived) for name in ids]


def _channels(
    row: Sequence[str], columns: Columns, header: Sequence[str], path: Path
) -> tuple[Path, ...]:
    """A row's images. A column such as `T1` is skipped if it only repeats an earlier one."""
    files: list[Path] = []
    for index in columns.images:
        file = _file(row[index], path)
        if file and (file not in files or plain(header[index]).startswith("image")):
            files.append(file)
    return tuple(files)


def _remarks(header: Sequence[str], columns: Columns, path: Path) -> tuple[list[str], list[str]]:
    def listed(indices: Sequence[int]) -> str:
        return ", ".join(f"'{header[index]}'" for index in indices)

    kept = [index for index in columns.carried if index not in (*columns.unused, columns.series)]
    note = f"{path}: columns not used, but copied to the cohort's tables: {listed(kept)}."
    warning = (
        f"{path}: columns that name files, but were not used: {listed(columns.unused)}. "
        "To use one, name it image2, mask or lesion."
    )
    return [note] * bool(kept), [warning] * bool(columns.unused)


def read_table(path: Path) -> Cohort:
    """Read a CSV, TSV or Excel file. Its paths are relative to itself."""
    (header, lines), flags = _read(path)
    for line, row in lines:
        if any(row[len(header) :]):
            raise SettingsError(f"{path}, line {line}, has more cells than there are columns.")
    if not lines:
        raise SettingsError(f"{path} lists no scans.")
    rows = [row + [""] * (len(header) - len(row)) for _, row in lines]

    def has_files(index: int) -> bool:
        cells = {row[index] for row in rows}
        # A subject ID may happen to name a folder too, which does not make it an image column.
        may_be_folder = names_an_image(header[index]) or any("/" in cell for cell in cells)
        return any(_has_extension(c) or (may_be_folder and _exists(c, path)) for c in cells)

    def file(row: Sequence[str], index: int | None) -> Path | None:
        return None if index is None else _file(row[index], path)

    columns = assign_columns(header, has_files, path)
    scans = [file(row, columns.images[0]) for row in rows]
    if None in scans:
        raise SettingsError(f"{path}, line {lines[scans.index(None)][0]}, names no image.")
    is_strict = columns.subject is not None and plain(header[columns.subject]) == "subject"
    names, carried = _names(rows, [*filter(None, scans)], columns, is_strict, path), columns.carried
    if columns.subject is not None and not is_strict:  # The study's other tables join on it.
        carried = [columns.subject, *carried]
    subjects = [
        Subject(
            name,
            _channels(row, columns, header, path),
            mask=file(row, columns.mask),
            lesion=file(row, columns.lesion),
            label=file(row, columns.label),
            series=None if columns.series is None else row[columns.series] or None,
            columns={header[index]: row[index] for index in carried},
        )
        for name, row in zip(names, rows, strict=True)
    ]
    notes, warnings = _remarks(header, columns, path)
    return Cohort(subjects, notes, [*flags, *warnings])


def read_cohort(path: Path) -> list[Subject]:
    return read_table(path).subjects
