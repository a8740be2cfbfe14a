"""A study's visits: one scan per session, of matching acquisitions, in chronological order."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.cells import folded, is_missing
from brainseg_torch.io.columns import PERSON, SESSION, plain
from brainseg_torch.io.datasets import T1_WEIGHTED
from brainseg_torch.io.entities import entities
from brainseg_torch.io.subjects import Subject, by_person
from brainseg_torch.io.tables import Cohort
from brainseg_torch.io.visits.clocks import Clock, column_clocks
from brainseg_torch.io.visits.files import described_by, file_clocks
from brainseg_torch.io.visits.order import order_visits

SESSION_COLUMNS = (*SESSION, "visitid", "visitcode", "viscode", "sessionlabel", "wave", "tp")
Kind = frozenset[tuple[str, str]]


def _kind(scan: Subject) -> Kind:
    """What a BIDS name says of the acquisition and reconstruction."""
    pairs, ignored = entities(scan.images[0].name).items(), ("sub", "ses", "run", "suffix")
    return frozenset((key, value.lstrip("0")) for key, value in pairs if key not in ignored)


def _like_scans(scans: Sequence[Subject], sessions: Sequence[object]) -> list[int]:
    """For each session, the first run of the commonest acquisition, or of the most similar one."""
    kinds = [_kind(scan) for scan in scans]
    counts = Counter(kind for kind, _ in dict.fromkeys(zip(kinds, sessions, strict=True)))
    usual = min(counts, key=lambda kind: (-counts[kind], len(kind), sorted(kind)))

    def distance(number: int) -> tuple[int, int]:
        run = entities(scans[number].images[0].name).get("run", "")
        return len(kinds[number] ^ usual), int(run) if run.isdecimal() else 0

    members: dict[object, list[int]] = {}
    for number, session in enumerate(sessions):
        members.setdefault(session, []).append(number)
    return [min(numbers, key=distance) for numbers in members.values()]


def _unlike(first: Subject, later: Subject) -> list[str]:
    """Warnings if two scans' BIDS names suggest that they are not comparable."""
    names = [scan.images[0].name for scan in (first, later)]
    if not all(name.startswith("sub-") for name in names):  # pybids takes a second to import.
        return []
    before, after = map(entities, names)
    flags = []
    if keys := sorted({key for key, _ in _kind(first) ^ _kind(later)}):
        flags.append(
            f"By their names the visits differ in {' and '.join(keys)}, which can pass for change."
        )
    if "ses" in before and all(before.get(key) == after.get(key) for key in ("sub", "ses")):
        flags.append("By their names these are scans of one session, and not two visits.")
    return flags


def _in_order(
    scans: Sequence[Subject],
    clocks: Sequence[Clock] = (),
    labels: Sequence[str] | None = None,
    *,
    is_listed: bool = True,
) -> Cohort:
    files = file_clocks([scan.images[0] for scan in scans], [scan.series for scan in scans])
    names = [scan.name for scan in scans]
    try:
        timed = order_visits(names, [*clocks, *files], labels, is_listed=is_listed)
    except SettingsError as error:
        raise SettingsError(f"The visits {', '.join(names)}: {error}") from None
    first, visits, listed = scans[timed[0][0]], list[Subject](), []
    for number, timing in timed:
        flags = (*timing.warnings, *_unlike(first, scans[number])) if visits else ()
        visits.append(replace(scans[number], timing=replace(timing, warnings=flags)))
        listed.append(names[number] + (f" (+{timing.years:.2f} years)" if timing.years else ""))
    return Cohort(visits, [f"Visits by {timed[0][1].ordered_by}: {', then '.join(listed)}."])


def _of_person(
    scans: Sequence[Subject],
    sessions: Sequence[object],
    labels: Sequence[str] | None,
    clocks: Sequence[Clock] = (),
    *,
    is_listed: bool,
) -> Cohort:
    """Choose and order one person's visits. Their other scans are segmented on their own."""
    chosen = _like_scans(scans, sessions)
    if len(chosen) < 2:
        note = f"{scans[0].person} has one session, so no change is measured."
        return Cohort([replace(scan, person=None) for scan in scans], [note])
    visits = _in_order(
        [scans[n] for n in chosen],
        [clock.of(chosen) for clock in clocks],
        None if labels is None else [labels[n] for n in chosen],
        is_listed=is_listed,
    )
    alone = [replace(scan, person=None) for n, scan in enumerate(scans) if n not in chosen]
    notes = [
        f"{scan.name} is a further scan of its session, and is not compared." for scan in alone
    ]
    return Cohort([*visits.subjects, *alone], [*visits.notes, *notes])


def visits_as_given(scans: Sequence[Subject]) -> Cohort:
    """One person's scans. Only their dates overrule the order given."""
    return _in_order([replace(scan, person="") for scan in scans])


def visits_of_dataset(scans: Sequence[Subject]) -> Cohort:
    """Group a BIDS dataset's scans by participant and by the contrast of their first channel."""

    def person(scan: Subject) -> str:
        participant, *_, suffix = scan.name.split("_")
        return participant if suffix in T1_WEIGHTED else f"{participant}_{suffix}"

    people = [Cohort([scan for scan in scans if scan.fault])]
    for own in by_person([replace(s, person=person(s)) for s in scans if not s.fault]):
        labels = [scan.session for scan in own]
        try:
            people.append(_of_person(own, labels, labels, is_listed=False))
        except InputError as error:  # One participant's tables do not stop the others.
            people.append(Cohort([replace(scan, person=None, fault=str(error)) for scan in own]))
    return Cohort.joined(people)


def _cell(row: Mapping[str, str] | None, names: Sequence[str]) -> str:
    cells = {plain(name): cell for name, cell in (row or {}).items()}
    return next((cells[name] for name in names if name in cells), "")


def visits_of_table(scans: Sequence[Subject], table: Path) -> Cohort:
    """Group rows by the column `person`. Rows with the same session and day are one visit."""
    rows: dict[str, list[int]] = {}
    for number, scan in enumerate(scans):
        if is_missing(person := _cell(scan.columns, PERSON)) or person.lower() == "unknown":
            found = f"'{person}'" if person else "no such entry"
            raise SettingsError(
                f"{table} needs a column 'person' that says whose visit each row is, "
                f"and has {found} for {scan.name}."
            )
        rows.setdefault(unicodedata.normalize("NFC", person.casefold()), []).append(number)
    # The whole column tells whether the day or the month comes first.
    described = described_by([table.with_suffix(".json")])
    clocks, people = column_clocks([s.columns or {} for s in scans], table.name, described), []
    for numbers in rows.values():
        first = scans[numbers[0]]
        person = _cell(first.covariates, PERSON) or first.name  # It reaches the outputs.
        own = [replace(scans[n], person=person) for n in numbers]
        times = [clock.of(numbers) for clock in clocks]
        labels = [re.sub("(?i)^ses-", "", _cell(scan.columns, SESSION_COLUMNS)) for scan in own]
        has_labels = not any(map(is_missing, labels))
        named = [entities(scan.images[0].name).get("ses", scan.name) for scan in own]
        # A cell that cannot be read must not pass for the same day as another.
        days = [
            cell if tick is None else tick
            for clock in times[:1]
            for cell, tick in zip(clock.cells, clock.ticks, strict=True)
        ]
        sessions = list(zip_longest(map(folded, labels) if has_labels else named, days))
        people.append(
            _of_person(own, sessions, labels if has_labels else None, times, is_listed=True)
        )
    return Cohort.joined(people)
