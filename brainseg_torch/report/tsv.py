"""The cells of a TSV file, which no spreadsheet takes for formulas."""

import re
from collections.abc import Iterable
from functools import lru_cache

MISSING = "n/a"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'["\t\r\n]')


def as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


@lru_cache(1 << 16)
def _text_cell(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text
    return quoted(as_text(" ".join(re.split(r"[\t\r\n]+", text)))) or MISSING


def _cell(value: object) -> str:
    if isinstance(value, int | float):
        return str(value)
    return MISSING if value is None else _text_cell(str(value))


def tsv_cells(values: Iterable[object]) -> str:
    """Each after a tab, so that the parts of a line can be joined as they are. None holds a tab."""
    return "".join([f"\t{_cell(value)}" for value in values])
