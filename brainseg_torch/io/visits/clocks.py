"""When scans were taken, by a table's columns, by BIDS's files or by DICOM's tags."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.formats import scan_date
from brainseg_torch.io.subjects import without_extensions
from brainseg_torch.io.tables import MISSING
from brainseg_torch.io.text import read_text
from brainseg_torch.io.visits.dates import read_dates
from brainseg_torch.io.visits.labels import years_per

Row = Mapping[str, str]
OLDEST_YEARS = 125
_UNIT = "years?|yrs?|months?|mos?|weeks?|wks?|days?"
# The words that the name of a time column may consist of. `echo_time` and `age_at_onset` contain
# others, and so do not match.
_ABOUT_THE_SCAN = re.compile(
    f"(date|time|age|delay|interval|elapsed|{_UNIT}|scan(ning)?|mri?|imag(e|ing)|acq(uisition)?"
    "|acquired|exam(ination)?|study|series|visit|ses(sion)?|of|at|in|from|since|after|first"
    "|baseline|bl|followup|stamp|subject|patient|participant|dd|mm|yy)+[ymd]?"
)
_OTHER_EVENT = re.compile("birth|dob|death|onset|diagnos|surgery|download|export|process|update")


@dataclass(frozen=True)
class Clock:
    """One source of scan times: a time for each scan, or None where it is unknown.

    Attributes:
        source: Where the times come from, in words.
        readings: The times under each possible interpretation, such as day first or month first.
        is_in_years: Whether the unit is known. If not, the times give an order but no intervals.
        flag: A warning for the user.
    """

    source: str
    readings: Sequence[Sequence[float | None]]
    is_in_years: bool = True
    flag: str | None = None

    def of(self, scans: Sequence[int]) -> "Clock":
        readings = dict.fromkeys(tuple(times[n] for n in scans) for times in self.readings)
        return replace(self, readings=list(readings))


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def _numbers(name: str, cells: Sequence[str], source: str) -> Clock | None:
    """Read ages or elapsed times. The column's name gives the unit, and ages default to years."""
    found = [re.fullmatch(r"(-?\d+(?:[.,]\d+)?) ?([a-z]*)", cell.lower()) for cell in cells]
    known = [float(match[1].replace(",", ".")) for match in found if match]
    named = re.search(f"({_UNIT})|(?<=age)[ymd]$", name)
    is_years = "date" in name and all(1900 < year < 2300 for year in known)
    is_age = re.search("(?<!im)age", name) and max(known, default=0) < OLDEST_YEARS
    if not known or ("date" in name and not is_years):
        return None
    unit = named[0] if named else "y" if is_age or is_years else ""
    units = [years_per(match[2] or unit) if match else 1.0 for match in found]
    times = [
        float(match[1].replace(",", ".")) * (length or 1) if match else None
        for match, length in zip(found, units, strict=True)
    ]
    return Clock(source, [times], all(units))


def _clock(column: str, cells: Sequence[str], place: str) -> tuple[int, Clock] | None:
    """A column's times, if it holds any, with a rank: dates are preferred to ages."""
    name, source = _letters(column), f"'{column}' in {place}"
    is_ours = _ABOUT_THE_SCAN.fullmatch(name)
    if not is_ours and (not re.search("date|datum", name) or _OTHER_EVENT.search(name)):
        return None
    filled = [cell for cell in cells if cell]
    if filled and not re.search(f"(?<!im)age|{_UNIT}", name) and (readings := read_dates(filled)):
        clock = Clock(source, [list(map(reading.get, cells)) for reading in readings])
        flag = f"{source} was taken for the dates of the scans. If it is, name it 'date'."
        return (0, clock) if is_ours else (2, replace(clock, flag=flag))
    if is_ours and re.search(f"date|time|(?<!im)age|delay|interval|elapsed|{_UNIT}", name):
        if numbers := _numbers(name, cells, source):
            return 1, numbers
        if filled and re.search("date|acq", name):
            bad = next((cell for cell in filled if not read_dates([cell])), filled[-1])
            flag = f"{source} was not used, since '{bad}' is not a date. Write YYYY-MM-DD."
            return 3, Clock(source, [], flag=flag)
    return None


def column_clocks(rows: Sequence[Row], place: str) -> list[Clock]:
    """The columns of a table that hold scan times, the most exact first."""
    found = []
    for column in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(column, "").strip() for row in rows]
        found.append(_clock(column, ["" if c.lower() in MISSING else c for c in cells], place))
    return [clock for _, clock in sorted(filter(None, found), key=lambda pair: pair[0])]


def given_clock(times: Sequence[Any], visits: int) -> Clock:
    """The times that a caller gives, as dates or as numbers of years."""
    if len(times) != visits:
        raise SettingsError(f"times has {len(times)} entries, for {visits} visits.")
    if all(isinstance(time, Real) and math.isfinite(time) for time in times):
        return Clock("the times given", [[float(time) for time in times]])
    cells = [str(time) for time in times]
    if not (readings := read_dates(cells)):
        raise SettingsError(f"times must be all dates, or all numbers of years, and not {cells}.")
    return Clock("the times given", [list(map(dates.get, cells)) for dates in readings])


def entities(scan: Path) -> dict[str, str]:
    """The pairs such as `ses-pre` in a BIDS file's name."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", without_extensions(scan.name)))


def _tsv(path: Path) -> list[Row]:
    if not path.is_file():
        return []
    header, *lines = (line.split("\t") for line in read_text(path).split("\n"))
    return [dict(zip(map(str.strip, header), map(str.strip, row), strict=False)) for row in lines]


def _bids_rows(scans: Sequence[Path]) -> tuple[list[Row], list[Row]]:
    """Each scan's row in its participant's `sessions.tsv`, and in its session's `scans.tsv`."""
    read, sessions, listed = cache(_tsv), list[Row](), list[Row]()
    for scan in scans:
        participant, label = (entities(scan).get(key) for key in ("sub", "ses"))
        folder = scan.absolute().parent.parent
        rows = read(folder.parent / f"sub-{participant}_sessions.tsv")
        own = (row for row in rows if row.get("session_id") in (f"ses-{label}", label))
        sessions.append(next(own, {}))
        rows = read(folder / f"sub-{participant}_ses-{label}_scans.tsv")
        dated = [row for row in rows if row.get("acq_time", "").lower() not in MISSING]
        own = (row for row in dated if row.get("filename", "").endswith(scan.name))
        # Any scan of the session gives its date.
        listed.append(next(own, dated[0] if dated else {}))
    return sessions, listed


def _own_date(scan: Path, series: str | None) -> str:
    with suppress(InputError, OSError, ValueError, TypeError, KeyError):
        if date := scan_date(scan, series):
            return date
        sidecar = scan.with_name(f"{without_extensions(scan.name)}.json")
        return str(json.loads(read_text(sidecar))["AcquisitionDateTime"])
    return ""  # A scan that cannot be read is reported when its turn comes.


def file_clocks(scans: Sequence[Path], series: Sequence[str | None]) -> list[Clock]:
    """The times in one person's DICOM headers, sidecars and BIDS tables."""
    sessions, listed = _bids_rows(scans)
    headers = list(map(_own_date, scans, series))
    merged = [
        next((cell for cell in cells if cell and read_dates([cell])), "")
        for cells in zip(
            *([r.get("acq_time", "") for r in t] for t in (sessions, listed)), strict=True
        )
    ]
    dated = column_clocks([{"date": cell} for cell in headers], "")
    return [
        *column_clocks([{"acq_time": row.get("acq_time", "")} for row in listed], "scans.tsv"),
        *column_clocks(sessions, "sessions.tsv"),
        *column_clocks([{"acq_time": cell} for cell in merged], "sessions.tsv and scans.tsv"),
        *(replace(clock, source="the dates in their headers") for clock in dated if clock.readings),
    ]
