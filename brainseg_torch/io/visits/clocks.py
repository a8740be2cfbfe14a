"""When scans were taken, by a table's columns: which column is a time, and in what unit."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.cells import NO_VALUE, folded, is_missing, read_numbers
from brainseg_torch.io.columns import AGE
from brainseg_torch.io.visits.dates import read_dates
from brainseg_torch.io.visits.labels import sort_labels, years_per

Row = Mapping[str, str]
Readings = list[dict[str, float]]
OLDEST_YEARS, LONGEST_YEARS = 125, 40  # Of a person, and of their follow-up by MRI.
DAYS = 365.25
BEFORE_MRI = 77  # In years since the epoch of `in_years`, so about 1977.
_UNIT = "years?|yrs?|months?|mos?|weeks?|wks?|days?"
_TRANSLATED = {
    "date": "datum|^data$|^fecha$|^дата$|^tarih$|^日[期付]$",
    "age": f"^({AGE})$",
}
# The words that the name of a time column may consist of. `echo_time` and `age_at_onset` contain
# others, and so do not match.
_ABOUT_THE_SCAN = re.compile(
    f"(date|time|age|delay|interval|elapsed|{_UNIT}|scan(ning)?|mri?|imag(e|ing)|acq(uisition)?"
    "|acquired|exam(ination)?|study|series|visit|ses(sion)?|of|at|in|from|since|after|first"
    "|baseline|bl|followup|stamp|subject|patient|participant|dd|mm|yy)+[ymd]?"
)
_DATED = re.compile("date|fecha|дата|日[期付]|検査日")
_OTHER_EVENT = re.compile(
    "birth|dob|geburt|naissance|nacimiento|рожд|出生|death|onset|diagnos|surgery|consent|download"
    "|export|process|update"
)
_TIME_OF_DAY = re.compile(r"\d\d?[:h]\d\d(:\d\d(\.\d+)?)? ?([ap]m)?")
_AMOUNT = re.compile(r"([-+]?[\d.,][\d.,' ]*?(?:e[-+]\d+)?) ?([a-z]+ ?|$)")


@dataclass(frozen=True)
class Clock:
    """One source of scan times.

    Attributes:
        source: Where the times come from, in words.
        cells: Each scan's time as it was written, or "" where it is unknown.
        readings: Each cell's time under each possible reading, such as day or month first. A cell
            that cannot be read has none.
        kind: Dates and durations are in years. A rank gives an order, but no intervals.
        advice: How to write a cell that cannot be read.
        flag: A warning for the user.
        is_age: Whether the times count from the person's birth.
    """

    source: str
    cells: Sequence[str]
    readings: Sequence[Mapping[str, float]]
    kind: Literal["date", "duration", "rank"] = "date"
    advice: str = "Write YYYY-MM-DD."
    flag: str | None = None
    is_age: bool = False

    def of(self, scans: Sequence[int]) -> "Clock":
        return replace(self, cells=[self.cells[n] for n in scans])

    @property
    def times(self) -> list[float | None]:
        return [self.readings[0].get(cell) for cell in self.cells]

    @property
    def ticks(self) -> list[float | None]:
        """The times, with dates in whole days: anonymisation often keeps only the time of day."""
        is_dated = self.kind == "date"
        return [math.floor(t * DAYS + 1e-6) if t and is_dated else t for t in self.times]

    def fault(self) -> str | None:
        """Why one person's cells give no certain times, in words that quote the cell."""
        cells = list(dict.fromkeys(filter(None, self.cells)))
        if len(cells) < 2:
            return None
        for cell in cells:
            if cell not in self.readings[0]:
                return f"{self.source} has '{cell}', which is no time of a scan. {self.advice}"
        first, *others = self.readings
        cells.sort(key=first.__getitem__)
        for other in others:
            shifts = {cell: other[cell] - first[cell] for cell in cells}
            if self.kind == "rank" and sorted(cells, key=other.__getitem__) == cells:
                continue
            if max(shifts.values()) - min(shifts.values()) > 1.5 / DAYS:
                cell = max(cells, key=lambda cell: abs(shifts[cell]))
                return f"{self.source} has '{cell}', which can be read in two ways. {self.advice}"
        start, end = first[cells[0]], first[cells[-1]]
        is_placeholder = self.kind == "date" and start < BEFORE_MRI < end - 10
        if self.kind != "rank" and (is_placeholder or end - start > LONGEST_YEARS):
            return (
                f"{self.source} has '{cells[0]}' and '{cells[-1]}' for one person, which are "
                f"{end - start:.0f} years apart. Leave a cell empty if its time is unknown."
            )
        return None


def _amounts(cells: Sequence[str], unit: str) -> tuple[Readings, bool]:
    """Cells such as `70`, `070Y` and `1y6m` in years, and whether all of their units are known."""
    parts = {
        cell: [(number.strip(), own.strip() or unit) for number, own in _AMOUNT.findall(text)]
        for cell in cells
        if not _AMOUNT.sub("", text := folded(cell)) and not NO_VALUE.fullmatch(text)
    }
    parts = {
        cell: pairs
        for cell, pairs in parts.items()
        if all(read_numbers([number]) and (not own or years_per(own)) for number, own in pairs)
    }
    written = {number for pairs in parts.values() for number, _ in pairs}
    # With 70.5 in one row and 71,5 in the next, each cell must speak for itself.
    readings = read_numbers(written) or [
        {number: read_numbers([number])[end][number] for number in written} for end in (0, -1)
    ]
    if years_per(unit) == years_per("d"):  # Days are counted, so 1,096 is no decimal.
        readings = [r for r in readings if all(map(float.is_integer, r.values()))] or readings
    return [
        {cell: sum(r[n] * (years_per(own) or 1) for n, own in ps) for cell, ps in parts.items()}
        for r in readings
    ], all(own for pairs in parts.values() for _, own in pairs)


def _durations(clock: Clock, unit: str, *, is_age: bool) -> Clock:
    readings, has_unit = _amounts([cell for cell in clock.cells if cell], unit)
    if has_unit:
        low = 0 if is_age else -OLDEST_YEARS
        # Calendar years, in a column such as `year`, are as good as any others.
        readings = [
            {
                c: t
                for c, t in r.items()
                if low <= t < OLDEST_YEARS or (1900 < t < 2100 and not is_age)
            }
            for r in readings
        ]
        readings = [r for r in readings if r.keys() >= max(readings, key=len).keys()]
    advice = (
        "Write a plain number, give its unit in the title (as in age_months), and leave a cell "
        "empty if it is unknown."
    )
    kind: Literal["duration", "rank"] = "duration" if has_unit else "rank"
    return replace(clock, readings=readings, kind=kind, advice=advice, is_age=is_age)


def _dates(clock: Clock) -> Clock:
    cells = {cell for cell in clock.cells if cell}
    if readings := read_dates(cells):
        return replace(clock, readings=readings)
    if readable := [cell for cell in clock.cells if cell and read_dates([cell])]:
        # If no one order fits them all, a cell counts only where it can be read in one way.
        alone = {cell: own[0][cell] for cell in readable if len(own := read_dates([cell])) == 1}
        return replace(clock, readings=read_dates(readable) or [alone])
    return clock


def _decimal_years(clock: Clock) -> Clock:
    """Such as 2021.5. With two digits each, as in 2021.05 and 2021.10, they may be months."""
    years = {
        cell: float(cell.replace(",", "."))
        for cell in clock.cells
        if re.fullmatch(r"(19|20)\d\d([.,]\d+)?", cell)
    }
    may_be_months = all(re.fullmatch(r"\d+[.,](0[1-9]|1[012])", cell) for cell in years)
    return clock if may_be_months else replace(clock, readings=[years], kind="duration")


def _clock(title: str, cells: Sequence[str], place: str, unit: str) -> tuple[int, Clock] | None:
    """A column's times, if it holds any, with a rank: dates are preferred to ages."""
    name = "".join(filter(str.isalpha, folded(title)))
    for english, words in _TRANSLATED.items():
        name = re.sub(words, english, name)
    blank, filled = Clock(f"'{title}' in {place}", cells, [{}]), list(filter(None, cells))
    if not _ABOUT_THE_SCAN.fullmatch(name):
        if not _DATED.search(name) or _OTHER_EVENT.search(name):
            return None
        flag = f"{blank.source} was taken for the dates of the scans. If it is, name it 'date'."
        return (3, replace(dated, flag=flag)) if (dated := _dates(blank)).readings[0] else None
    if all(_TIME_OF_DAY.fullmatch(folded(cell)) for cell in filled):
        return None
    is_age = bool(re.search("(?<!im)age", name))
    named = re.search(f"{_UNIT}|(?<=age)[ymd]$", name)
    if "date" in name and not is_age and not (named and re.search("from|since|after", name)):
        dated = _dates(blank)
        return 0, dated if dated.readings[0] else _decimal_years(blank)
    numbers = [cell for cell in filled if read_numbers([cell])]
    if not is_age and all("time" in name and len(cell) == len("YYYYMMDD") for cell in numbers):
        dated = _dates(blank)
        # In a column of labels, such as `visit`, only a date in full is one.
        are_full = all(cell in dated.readings[0] and re.search(r"\d{4}", cell) for cell in filled)
        if are_full or (dated.readings[0] and "time" in name):
            return 0, dated
    if is_age or named or unit:
        return 1, _durations(blank, unit or (named[0] if named else "y"), is_age=is_age)
    if not re.search("time|delay|interval|elapsed|followup", name):
        return None
    if re.search("scan|acq|study|series|exam", name) and not re.search("from|since|after", name):
        return None  # A time of day without its colon.
    if (counted := _durations(blank, "", is_age=False)).readings[0].keys() >= set(filled):
        return 1 + (counted.kind == "rank"), counted
    labels = list(dict.fromkeys(filled))
    order, is_sure = sort_labels(labels)
    ranks = {labels[n]: float(rank) for rank, n in enumerate(order)}
    if is_sure and not any(map(NO_VALUE.fullmatch, labels)):
        return 2, replace(blank, readings=[ranks], kind="rank")
    return (2, counted) if counted.readings[0] else None


def _with_one_date(rows: Sequence[Row]) -> Sequence[Row]:
    """A calendar's `year`, `month` and `day` are one date, and not three durations."""
    titles = {folded(title): title for row in rows for title in row}
    parts = [titles[name] for name in ("year", "month", "day") if name in titles]
    years = [row.get(titles.get("year", ""), "") for row in rows]
    if "month" not in titles or not any(re.fullmatch(r"\d{4}", year) for year in years):
        return rows
    return [
        {title: cell for title, cell in row.items() if title not in parts}
        | {f"date ({', '.join(parts)})": "" if is_missing(y) else "-".join(row[t] for t in parts)}
        for row, y in zip(rows, years, strict=True)
    ]


def column_clocks(
    rows: Sequence[Row], place: str, described: Mapping[str, Any] | None = None
) -> list[Clock]:
    """The columns that hold scan times, the most exact first. `described` is as BIDS's sidecar."""
    found, rows = [], _with_one_date(rows)
    for title in dict.fromkeys(name for row in rows for name in row):
        cells = ["" if is_missing(cell := row.get(title, "")) else cell for row in rows]
        about = (described or {}).get(title)
        unit = folded(str(about.get("Units") or "")).strip() if isinstance(about, dict) else ""
        found.append(_clock(title, cells, place, "" if is_missing(unit) else unit))
    return [clock for _, clock in sorted(filter(None, found), key=lambda pair: pair[0])]


def given_clock(times: Sequence[Any], visits: int) -> Clock:
    """The times that a caller gives, as dates or as numbers of years."""
    if len(times) != visits:
        raise SettingsError(f"times has {len(times)} entries, for {visits} visits.")
    cells = [str(time) for time in times]
    if all(isinstance(time, Real) and math.isfinite(time) for time in times):
        years = dict(zip(cells, map(float, times), strict=True))
        is_age = 0 < min(times) < OLDEST_YEARS  # A delay since the first visit starts at 0.
        return Clock("the times given", cells, [years], "duration", is_age=is_age)
    if not (readings := read_dates(cells)):
        raise SettingsError(f"times must be all dates, or all numbers of years, and not {cells}.")
    return Clock("the times given", cells, readings)
