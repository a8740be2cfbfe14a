"""Keep one person's scans on one side of a test."""

import re
from collections.abc import Sequence

from brainseg_torch.io.columns import PERSON, SUBJECT, plain
from brainseg_torch.io.subjects import Subject, possible_names
from brainseg_torch.lightning.cohorts.checks import listed, warn


def _marks(subject: Subject) -> set[tuple[str, str]]:
    """Whatever would show that another scan is of the same person."""
    scan, cells = subject.images[0], (subject.columns or {}).items()
    marks = {("file", str(scan.resolve()))}
    if people := {("person", text) for title, text in cells if text and plain(title) in PERSON}:
        return marks | people
    marks |= {(plain(title), text) for title, text in cells if text and plain(title) in SUBJECT}
    if subject.other_names and subject.other_names != possible_names(scan):
        marks.add(("subject", subject.other_names[0]))  # Its ID, without the session.
    return marks | {("bids", label) for label in re.findall(r"^sub-([^\W_]+)_", scan.name)}


def people_among(subjects: Sequence[Subject]) -> list[list[Subject]]:
    """Each person's scans, in an order that does not depend on the table's."""
    groups: list[tuple[set[tuple[str, str]], list[Subject]]] = []
    for subject in subjects:
        marks, scans = _marks(subject), [subject]
        for group in [group for group in groups if group[0] & marks]:
            groups.remove(group)
            marks, scans = marks | group[0], scans + group[1]
        groups.append((marks, scans))
    people = (sorted(scans, key=lambda each: each.name) for _, scans in groups)
    return sorted(people, key=lambda scans: scans[0].name)


def warn_of_shared_people(subjects: Sequence[Subject], held_out: Sequence[Subject]) -> None:
    trained = {mark for subject in subjects for mark in _marks(subject)}
    if shared := [subject.name for subject in held_out if _marks(subject) & trained]:
        warn(
            f"The validation scans {listed(shared)} are of people who are also trained on. That "
            "flatters their Dice: split the cohort by person."
        )
