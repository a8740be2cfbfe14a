"""Which stored result is a row's own. Its name may have changed with the other rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from brainseg_torch.io.columns import SESSION, plain
from brainseg_torch.io.fingerprints import input_digest, session_digest
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.summaries import read_summary

SESSION_HASH = "session_hash"  # The summary's key.


def session_of(subject: Subject) -> str | None:
    return session_digest(subject.other_names[0], subject.session) if subject.session else None


def in_own_folders(
    subjects: Sequence[Subject], out: Path, rows: Mapping[str, Mapping[str, str]]
) -> list[Subject]:
    """Each subject under the name of its stored result, and none under another session's.

    `rows` are the stored cells of the results, by which an earlier release's session is known.
    """
    stored, taken = cache(lambda name: read_summary(out / name)), {each.name for each in subjects}

    @cache
    def digest(number: int) -> str | None:
        with suppress(OSError):  # It is reported when its turn comes.
            return input_digest([subjects[number]], out)
        return None

    def is_same_scan(number: int, name: str) -> bool:
        return (stored(name) or {}).get("fingerprint", {}).get("input", "") == digest(number)

    def is_same_session(number: int, name: str) -> bool | None:
        subject, cells = subjects[number], {plain(t): c for t, c in rows.get(name, {}).items()}
        label = next((cells[title] for title in SESSION if title in cells), "")
        theirs = (stored(name) or {}).get(SESSION_HASH) or session_of(
            replace(subject, session=label)
        )
        return (
            session_of(subject) == theirs if subject.session and stored(name) and theirs else None
        )

    tests: list[Callable[[int, str], bool | None]] = [
        lambda n, name: is_same_session(n, name) is not False and is_same_scan(n, name),
        is_same_session,
        is_same_scan,
    ]
    choices = {
        number: [each.name, *(n for n in each.other_names if n not in taken and stored(n))]
        for number, each in enumerate(subjects)
    }
    unsure = [n for n, (own, *more) in choices.items() if more or is_same_session(n, own) is False]
    found, claimed = dict[int, str](), set[str]()
    for test in tests:
        for number in (n for n in unsure if n not in found):
            free = (name for name in choices[number] if stored(name) and name not in claimed)
            if name := next((name for name in free if test(number, name)), None):
                found[number] = name
                claimed.add(name)
    for number in unsure:
        if number not in found and is_same_session(number, subjects[number].name) is False:
            new = (n for n in subjects[number].other_names[1:] if n not in taken and not stored(n))
            taken.add(found.setdefault(number, next(new, subjects[number].name)))
    return [replace(each, name=found.get(n, each.name)) for n, each in enumerate(subjects)]
