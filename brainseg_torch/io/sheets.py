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

Rows = list[tuple[int, list[str]]]  # Each with the number of its line.
MAX_WORKBOOK_BYTES, MAX_CELLS = 128 << 20, 8_000_000  # Once unpacked, and in a sheet.
BLANKS = " \t\xa0\u200b"
# What "Save as CSV" writes around the world, the commonest first.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "mac_roman", "cp850"),
)


def text_rows(text: str, path: Path) -> Iterator[Rows]:
    """The rows under each possible delimiter in turn."""
    for delimiter in ",\t;|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            yield [(reader.line_num, [cell.strip(BLANKS) for cell in row]) for row in reader]
        except csv.Error as error:
            raise SettingsError(f"{path} is not a table: {error}.") from None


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


def workbook_rows(content: bytes, path: Path) -> list[Rows]:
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
