"""Cohort tables, and the subjects that they name."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.nested import unknown
from brainseg_torch.io.cells import is_missing
from brainseg_torch.io.columns import Columns, assign_columns, names_an_image, plain
from brainseg_torch.io.covariates import without_identifiers
from brainseg_torch.io.sheets import BLANKS, DELIMITERS, UNCLOSED, Rows, read_sheets
from brainseg_torch.io.subjects import (
    Subject,
    folder_name,
    name_scans,
    possible_names,
    without_extensions,
)


@dataclass(frozen=True)
class Cohort:
    """Subjects, with the notes and warnings that concern the cohort as a whole."""

    subjects: list[Subject]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def joined(cls, parts: Sequence["Cohort"]) -> "Cohort":
        return cls(
            [subject for part in parts for subject in part.subjects],
            [note for part in parts for note in part.notes],
            [warning for part in parts for warning in part.warnings],
        )


def _file(cell: str, table: Path) -> Path | None:
    """The file that a cell names, allowing for Windows's backslashes and macOS's Unicode form."""
    if is_missing(cell):
        return None
    slashed = cell.replace("\\", "/")
    spellings = [cell, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))]
    paths = [table.parent / os.path.expanduser(text) for text in spellings]  # noqa: PTH111
    return next(filter(os.path.exists, paths), paths[1])


def _exists(cell: str, table: Path) -> bool:
    return os.path.exists(_file(cell, table) or "")  # noqa: PTH110 (It bears any text.)


def _has_extension(cell: str) -> bool:
    return without_extensions(cell) != cell


def _find_header(sheets: Iterable[Rows], path: Path) -> tuple[list[str], Rows]:
    """The header, below any title lines, and the rows below it."""
    found = [
        (row, rows[index + 1 :])
        for rows in sheets
        for index, (_, row) in enumerate(rows[:20])
        if any(map(names_an_image, row)) and not any(map(_has_extension, row))
    ]
    if not found:
        raise SettingsError(f"{path} has no column named 'image'.")
    header, rows = max(found, key=lambda t: ("image" in map(plain, t[0]), sum(map(bool, t[0]))))
    return header, [(line, row) for line, row in rows if any(row)]


def _holds_rows(cell: str, path: Path) -> bool:
    """Whether two stray quotes, such as ditto marks, have made one cell of several scans' rows."""
    pieces = [piece.strip(BLANKS) for piece in re.split(f"[{DELIMITERS}\n]", cell)]
    return len(pieces) > 2 and any(_has_extension(p) or _exists(p, path) for p in pieces)


def _filled(header: Sequence[str], lines: Rows, path: Path) -> list[list[str]]:
    """The rows, each as long as the header. Whatever would lose a row or a cell is refused."""
    for line, row in lines:
        if any("\n" in cell and _holds_rows(cell, path) for cell in row):
            raise SettingsError(UNCLOSED.format(path, line))
        if any(row[len(header) :]):
            raise SettingsError(f"{path}, line {line}, has more cells than there are columns.")
    if not lines:
        raise SettingsError(f"{path} lists no scans.")
    rows = [(row + [""] * len(header))[: len(header)] for _, row in lines]
    seen: dict[str, Sequence[str]] = {}
    for title, cells in zip(header, zip(*rows, strict=True), strict=True):
        if title and seen.setdefault(re.sub(r"[\s_]", "", title).casefold(), cells) != cells:
            raise SettingsError(f"{path} has the column '{title}' twice. Rename one of them.")
    return rows


def _text(row: Sequence[str], index: int | None) -> str:
    return "" if index is None or is_missing(row[index]) else row[index]


def _names(
    rows: Sequence[Sequence[str]],
    scans: Sequence[Path],
    columns: Columns,
    is_strict: bool,
    path: Path,
) -> list[str]:
    """Each row's folder name. Repeated IDs get the session, or else the file name, appended."""
    ids = [_text(row, columns.subject) for row in rows]
    sessions = [_text(row, columns.session) for row in rows]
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


def _other_names(name: str, session: str, scan: Path) -> tuple[str, ...]:
    """Whatever `_names` may call a row, depending on the other rows."""
    if not name:
        return possible_names(scan)
    starts = [name, *[f"{name}_{session}"] * bool(session)]
    longer = [f"{start}_{end}" for start in starts for end in possible_names(scan)]
    return tuple(map(folder_name, [*starts, *longer]))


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


def _titles(wanted: Iterable[str], header: Sequence[str], path: Path) -> set[str]:
    """The columns that lists such as `name,dob` stand for."""
    known = {plain(title): title for title in header if title}
    names = [n for each in wanted for n in ([each] if plain(each) in known else each.split(","))]
    for name in names:
        if plain(name) not in known:
            raise SettingsError(f"--covariates, in {path}: {unknown('column', name, header)}")
    return {known[plain(name)] for name in names}


def _remarks(
    copied: Iterable[str], left_out: Sequence[str], unused: Sequence[str], path: Path
) -> tuple[list[str], list[str]]:
    listed, files = (", ".join(f"'{title}'" for title in each) for each in (copied, unused))
    notes = [f"{path}: columns copied to the cohort's tables: {listed}."] * bool(listed)
    notes += [
        f"{path}: left out of all outputs, as it could identify someone: {', '.join(left_out)}. "
        "To copy a column all the same, name it with --covariates."
    ] * bool(left_out)
    warning = (
        f"{path}: columns that name files, but were not used: {files}. "
        "To use one, name it image2, mask or lesion."
    )
    return notes, [warning] * bool(files)


def read_table(path: Path, covariates: Iterable[str] = ()) -> Cohort:
    """Read a CSV, TSV or Excel file. Its paths are relative to itself.

    `covariates` names columns to copy to the outputs, though they could identify someone.
    """
    sheets, flags = read_sheets(path)
    header, lines = _find_header(sheets, path)
    rows = _filled(header, lines, path)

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
    spare = {n: {header[i]: row[i] for i in carried} for n, row in zip(names, rows, strict=True)}
    shown, left_out = without_identifiers(spare, _titles(covariates, header, path))
    subjects = []
    for name, row in zip(names, rows, strict=True):
        images, session = _channels(row, columns, header, path), _text(row, columns.session)
        subjects.append(
            Subject(
                name,
                images,
                mask=file(row, columns.mask),
                lesion=file(row, columns.lesion),
                label=file(row, columns.label),
                series=_text(row, columns.series) or None,
                columns=spare[name],
                covariates=shown[name],
                session=session,
                other_names=_other_names(_text(row, columns.subject), session, images[0]),
            )
        )
    unused = [header[index] for index in columns.unused]
    notes, warnings = _remarks(shown[names[0]], left_out, unused, path)
    return Cohort(subjects, notes, [*flags, *warnings])


def read_cohort(path: Path) -> list[Subject]:
    return read_table(path).subjects
