"""Dates as tables write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta

YEAR = timedelta(days=365.25)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME_OF_DAY = re.compile(r"[ T]+\d\d?:\d\d.*")
_SERIAL_DAY = re.compile(r"[2-6]\d{4}([.,]\d+)?")  # A spreadsheet's cell that lost its format.


def in_years(moment: date) -> float:
    """Years since an arbitrary epoch. Time zones are ignored."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment.replace(tzinfo=None) - datetime(1899, 12, 30)) / YEAR


def _read(cell: str, fields: str) -> float | None:
    """`fields`, such as `dmy`, orders day, month and year where the cell leaves that open."""
    if _SERIAL_DAY.fullmatch(cell):
        return timedelta(days=float(cell.replace(",", "."))) / YEAR
    with suppress(ValueError):
        if cell.startswith(("18", "19", "20")):
            return in_years(datetime.fromisoformat(cell))
    text = _TIME_OF_DAY.sub("", cell).lower()
    parts, named = re.findall(r"\d+", text), re.findall("[a-z]{3,}", text)
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:2], parts[0][2:4], parts[0][4:]]
    if parts and len(parts[0]) == 4:
        fields = "ymd"
    elif re.fullmatch(r"\d+\.\d+\.\d{4}", text) or named or len(parts) == 2:
        fields = "dmy" if len(parts) + len(named) == 3 else "my"
    with suppress(ValueError, KeyError, OverflowError):
        found = dict(
            zip(fields.replace("m", "") if named else fields, map(int, parts), strict=False)
        )
        month = _MONTHS.index(named[0][:3]) + 1 if named else found["m"]
        year = found["y"] + (0 if found["y"] > 99 else 1900 if found["y"] > 68 else 2000)
        if len(parts) + len(named) <= 3 and 1800 < year < 2300:
            return in_years(date(year, month, found.get("d", 15)))
    return None


def read_dates(cells: Sequence[str]) -> list[dict[str, float]]:
    """Every interpretation of all the cells as dates, in years. 03/04/2020 alone has two."""
    readings = []
    for fields in ("dmy", "mdy", "ymd"):
        read = {cell: years for cell in cells if (years := _read(cell, fields)) is not None}
        if len(read) == len(set(cells)) and read not in readings:
            readings.append(read)
    return readings
