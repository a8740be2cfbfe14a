"""Put one person's visits in chronological order."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.subjects import Timing, name_scans
from brainseg_torch.io.visits.clocks import BEFORE_MRI, Clock, given_clock
from brainseg_torch.io.visits.files import file_clocks
from brainseg_torch.io.visits.labels import order_in_names, sort_labels

AS_GIVEN, BY_LABEL = "the order given", "their labels"


def _by_time(order: Sequence[int], times: Sequence[float | None]) -> list[int]:
    """Sort by time. Visits of unknown time stay in place, and ties keep their order."""
    known = iter(sorted((n for n in order if times[n] is not None), key=lambda n: times[n] or 0))
    return [n if times[n] is None else next(known) for n in order]


def _untimed(
    names: Sequence[str], clocks: Sequence[Clock], labels: Sequence[str] | None, is_listed: bool
) -> tuple[list[int], str, str | None]:
    """The order of visits on one day or on unknown days, where it came from, and any warning."""
    given = list(range(len(names)))
    order, is_sure = (given, False) if labels is None else sort_labels(labels)
    if is_sure:
        return order, BY_LABEL, None
    for clock in clocks:
        is_real = clock.kind == "date" and all(t and t > BEFORE_MRI for t in clock.times)
        if is_real and len(set(clock.times)) == len(names):
            return _by_time(given, clock.times), clock.source, None
    if labels is not None and not is_listed:
        listed = ", ".join(labels[n] for n in order)
        flag = f"The order of the sessions ({listed}) is a guess. Give acq_time in sessions.tsv."
        return order, BY_LABEL, flag
    if (suggested := order_in_names(names)) in (None, given):
        return given, AS_GIVEN, None
    flag = (
        "The visits were taken in the order given, but their names suggest "
        f"{', '.join(names[n] for n in suggested or ())}. If so, loss shows as growth."
    )
    return given, AS_GIVEN, flag


def _distinct_times(clock: Clock) -> int:
    return len(set(clock.ticks) - {None})


def _sound(clocks: Sequence[Clock], visits: int) -> list[Clock]:
    """The clocks without a fault. One with a fault is an error, unless a better one is enough."""
    sound: list[Clock] = []
    for clock in clocks:
        if (fault := clock.fault()) is None:
            sound.append(clock)
        elif not any(each.kind != "rank" and _distinct_times(each) == visits for each in sound):
            raise SettingsError(fault)
    return sound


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
    clocks = _sound(clocks, len(names))
    order, source, guess = _untimed(names, clocks, labels, is_listed)
    usable = [clock for clock in clocks if _distinct_times(clock) > 1]
    years: Sequence[float | None] = [None] * len(names)
    flags = []
    if usable:
        clock = max(usable, key=_distinct_times)
        is_whole = _distinct_times(clock) == len(names)
        source = clock.source if is_whole else f"{clock.source}, and else {source}"
        order, guess = _by_time(order, clock.ticks), None if is_whole else guess
        timed = [each for each in usable if each.kind != "rank"]
        flags = [clock.flag] + [
            f"{other.source} gives another order of the visits than {clock.source}."
            for other in timed
            if _by_time(order, other.ticks) != order
        ]
        agreeing = [each for each in timed if _by_time(order, each.ticks) == order]
        years = max(agreeing, key=_distinct_times).times if agreeing else years
        if unknown := [names[n] for n in order if clock.times[n] is None]:
            flags.append(f"{clock.source} has no time for {', '.join(unknown)}. Check the order.")
    start, warnings = years[order[0]], tuple(filter(None, [*flags, guess]))
    since = [None if start is None or time is None else time - start for time in years]
    ages = next((each.times for each in clocks if each.is_age), [None] * len(names))
    return [(n, Timing(since[n], source, warnings, ages[n])) for n in order]


def order_images(images: Sequence[Any], times: Sequence[Any] | None) -> list[tuple[int, Timing]]:
    """`order_visits` for what `longitudinal` is given: each visit's first image, and its time."""
    clocks = [] if times is None else [given_clock(times, len(images))]
    names = [f"visit {number}" for number in range(1, len(images) + 1)]
    if images and all(isinstance(image, str | PathLike) for image in images):
        paths = [Path(image) for image in images]
        names, clocks = name_scans(paths), clocks or file_clocks(paths, [None] * len(paths))
    return order_visits(names, clocks) if images else []
