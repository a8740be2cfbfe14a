"""Put one person's visits in chronological order."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from brainseg_torch.io.subjects import Timing, name_scans
from brainseg_torch.io.visits.clocks import Clock, file_clocks, given_clock
from brainseg_torch.io.visits.dates import read_dates
from brainseg_torch.io.visits.labels import order_in_names, sort_labels

AS_GIVEN, BY_LABEL = "the order given", "their labels"


def _by_time(order: Sequence[int], times: Sequence[float | None]) -> list[int]:
    """Sort by time. Visits of unknown time stay in place, and ties keep their order."""
    known = iter(sorted((n for n in order if times[n] is not None), key=lambda n: times[n] or 0))
    return [n if times[n] is None else next(known) for n in order]


def _by_label(labels: Sequence[str]) -> tuple[list[int], bool]:
    order, is_sure = sort_labels(labels)
    dated = {(*_by_time(order, list(map(dates.get, labels))),) for dates in read_dates(labels)}
    return (list(min(dated)), len(dated) == 1) if dated else (order, is_sure)


def _untimed(
    names: Sequence[str], labels: Sequence[str] | None, is_listed: bool
) -> tuple[list[int], str, str | None]:
    """An order from labels or names alone, where it came from, and any warning."""
    given = list(range(len(names)))
    if labels is not None:
        order, is_sure = _by_label(labels)
        if is_sure:
            return order, BY_LABEL, None
        if not is_listed:
            listed = ", ".join(labels[n] for n in order)
            flag = (
                f"The order of the sessions ({listed}) is a guess. Give acq_time in sessions.tsv."
            )
            return order, BY_LABEL, flag
    if (suggested := order_in_names(names)) in (None, given):
        return given, AS_GIVEN, None
    flag = (
        "The visits were taken in the order given, but their names suggest "
        f"{', '.join(names[n] for n in suggested or ())}. If so, loss shows as growth."
    )
    return given, AS_GIVEN, flag


def _distinct_times(clock: Clock) -> int:
    return min((len(set(times) - {None}) for times in clock.readings), default=0)


def order_visits(
    names: Sequence[str],
    clocks: Sequence[Clock],
    labels: Sequence[str] | None = None,
    *,
    is_listed: bool = True,
) -> list[tuple[int, Timing]]:
    """The visits' positions from earliest to latest, each with its time since the first.

    The first clock that distinguishes the most visits decides. Ties are broken by the sessions'
    `labels`, or else by the order in which the user listed them (`is_listed`).
    """
    order, source, guess = _untimed(names, labels, is_listed)
    flags = [clock.flag for clock in clocks if not clock.readings]
    usable = [clock for clock in clocks if _distinct_times(clock) > 1]
    clock = max(usable, key=_distinct_times, default=None)
    years: Sequence[float | None] = [None] * len(names)
    if clock is not None:
        orders = [_by_time(order, times) for times in clock.readings]
        flags = [clock.flag, *flags]
        if all(each == orders[0] for each in orders):
            is_whole = _distinct_times(clock) == len(names)
            source = clock.source if is_whole else f"{clock.source}, and else {source}"
            order, guess = orders[0], None if is_whole else guess
        flags += [
            f"{other.source} gives another order of the visits than {clock.source}."
            for other in usable
            if other.is_in_years
            and all(_by_time(orders[0], t) != orders[0] for t in other.readings)
        ]
        if len(orders) > 1:
            flags.append(
                f"{clock.source} can be read with the day or the month first, so it gives no "
                "yearly rates. Write YYYY-MM-DD."
            )
        elif clock.is_in_years:
            years = clock.readings[0]
        if unknown := [names[n] for n in order if clock.readings[0][n] is None]:
            flags.append(f"{clock.source} has no time for {', '.join(unknown)}. Check the order.")
    start, warnings = years[order[0]], tuple(filter(None, [*flags, guess]))
    since = [None if start is None or time is None else time - start for time in years]
    return [(n, Timing(since[n], source, warnings)) for n in order]


def order_images(images: Sequence[Any], times: Sequence[Any] | None) -> list[tuple[int, Timing]]:
    """`order_visits` for what `longitudinal` is given: each visit's first image, and its time."""
    clocks = [] if times is None else [given_clock(times, len(images))]
    names = [f"visit {number}" for number in range(1, len(images) + 1)]
    if images and all(isinstance(image, str | PathLike) for image in images):
        paths = [Path(image) for image in images]
        names, clocks = name_scans(paths), clocks or file_clocks(paths, [None] * len(paths))
    return order_visits(names, clocks) if images else []
