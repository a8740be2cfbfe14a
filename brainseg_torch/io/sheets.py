"""The cells of a table, as text, from a CSV or TSV file or from an Excel workbook."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.text import decode, read_bytes

Rows = list[tuple[int, list[str]]]  # Each with the number of the line on which it starts.
MAX_WORKBOOK_BYTES, MAX_CELLS = 128 << 20, 8_000_000  # Once unpacked, and in a sheet.
BLANKS = " \t\xa0\u200b"
DELIMITERS = ",\t;|"
WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How .xlsx and .xls begin.
UNCLOSED = '{}, line {}, has a quote (") that its cell does not close. Close it or remove it.'


def text_rows(text: str, path: Path) -> Rows:
    import clevercsv

    text = "".join(line.rstrip(" ") + "\n" for line in text.split("\n"))
    # It sees only the layout, or it would take apostrophes for quotes and backslashes for escapes.
    layout = re.sub(f'("[^"]*"|[^{DELIMITERS}\n])+', "x", text[:20_000])
    dialect = clevercsv.Sniffer().sniff(layout, delimiters=list(DELIMITERS))
    delimiter = (dialect and dialect.delimiter) or ","
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = Rows(), 1
    try:
        for row in reader:
            rows.append((line, [cell.strip(BLANKS) for cell in row]))
            line = reader.line_num + 1
    except csv.Error:
        raise SettingsError(UNCLOSED.format(path, line)) from None
    return rows


def _shown(cell: Any) -> str:
    """A cell as the spreadsheet displays it, so that the subject 007 is neither 7 nor 7.0."""
    value = cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).strip(BLANKS)


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    cells = 0
    for line, row in enumerate(sheet.rows, 1):
        if (cells := cells + len(row) + 4) > MAX_CELLS:  # An empty row takes memory too.
            raise OverflowError
        yield line, [_shown(cell) for cell in row]


def _workbook_rows(content: bytes, path: Path) -> list[Rows]:
    """Each visible sheet. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_WORKBOOK_BYTES:
            raise OverflowError
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs write wrong ones.
        return [list(_sheet_rows(sheet)) for sheet in sheets]
    except OverflowError:
        raise SettingsError(f"{path} is over the limit on a workbook's size. Use CSV.") from None
    except Exception:  # A zip file or its XML can be wrong in many ways.
        raise SettingsError(f"{path} is no readable workbook. Save it as .xlsx or CSV.") from None


def read_sheets(path: Path) -> tuple[list[Rows], list[str]]:
    """A file's sheets, with a warning if its code page had to be guessed."""
    raw = read_bytes(path)
    if raw.startswith(WORKBOOKS):
        return _workbook_rows(raw, path), []
    text, encoding = decode(raw, path)
    rows, advice = text_rows(text, path), "If that is wrong, save it as UTF-8."
    if encoding.lower().startswith("utf"):
        return [rows], []
    odd = [cell for _, row in rows for cell in row if not cell.isascii()]
    return [rows], [f"{path} was read as {encoding}, which gives '{c}'. {advice}" for c in odd[:1]]


def read_records(path: Path) -> list[dict[str, str]]:
    """The rows, by their titles, of a table that starts with its header. It need not exist."""
    rows = [row for _, row in read_sheets(path)[0][0] if any(row)] if path.is_file() else []
    return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
