"""Dates as tables write them."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from brainseg_torch.io.cells import folded

YEAR, EPOCH = timedelta(days=365.25), datetime(1899, 12, 30)
_FULL_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)")
# A date has a year of four digits and more, or three parts, or is DICOM's YYYYMMDD. So a number, a
# time of day and a label such as 1y6m are none.
_DATE = re.compile(
    r"(?![\d.,]{1,7}$|\d+[.,]\d+$)(\D*(\d+\D+){0,2}\d{4}(?!\d)|\d+[-./ ]\d+[-./ ]\d|\d{8}$"
    r"|\d+\W*[^\W\d]{3,}\W*\d\d)"
)


def in_years(moment: datetime) -> float:
    """Years since `EPOCH`. Time zones are ignored."""
    return (moment.replace(tzinfo=None) - EPOCH) / YEAR


@cache
def _parser(order: str, needs_day: bool) -> Any:
    from dateparser.date import DateDataParser

    settings: Any = {
        "DATE_ORDER": order,
        "PARSERS": ["custom-formats", "absolute-time"],
        "REQUIRE_PARTS": ["year", "month", *["day"] * needs_day],
        "RELATIVE_BASE": datetime(2000, 1, 15),  # A month alone stands for its middle.
    }
    return DateDataParser(settings=settings)


def _own_order(cell: str) -> str | None:
    """The order of day, month and year, unless the cell leaves it open."""
    if re.match(r"\d{4}", cell):
        return "YMD"
    return None if re.match(r"\d+[-./ ]\d+[-./ ]\d", cell) else "DMY"


@cache
def _read(cell: str, order: str) -> float | None:
    if not _DATE.match(text := folded(cell)):
        return None
    parser = _parser(_own_order(text) or order, not _FULL_YEAR.search(text))
    moment = parser.get_date_data(cell, ["%Y%m%d"] if text.isdecimal() else None).date_obj
    if moment is None:
        return None
    # The parser swaps fields that do not fit, but a column has one order for all its cells.
    first = int(re.findall(r"\d+", text)[0])
    year = moment.year if _FULL_YEAR.search(text) else moment.year % 100
    fits = _own_order(text) or first == {"D": moment.day, "M": moment.month, "Y": year}[order[0]]
    return in_years(moment) if fits else None


def read_dates(cells: Iterable[str]) -> list[dict[str, float]]:
    """Every reading of all the cells as dates, in years. 03/04/2020 alone has two."""
    distinct, readings = set(cells), []
    unordered = [text for text in map(folded, distinct) if _own_order(text) is None]
    for order in ("DMY", "MDY", "YMD"):
        read = {cell: years for cell in distinct if (years := _read(cell, order)) is not None}
        if len(read) == len(distinct) and read not in readings:
            readings.append(read)
        if readings and all(re.match(r"\d+\.\d+\.\d{4}", text) for text in unordered):
            break  # With dots the day comes first, unless a cell shows that it does not.
    return readings
