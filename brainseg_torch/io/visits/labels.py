"""Sort the labels of sessions as a reader would: `pre` before `post`, and `6mo` before `2y`."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from brainseg_torch.io.cells import read_numbers

YEARS_PER_UNIT = {
    "y|yrs?|years?": 1.0,
    "m|mos?|mths?|mon|months?": 1 / 12,
    "w|wks?|weeks?": 7 / 365.25,
    "d|days?": 1 / 365.25,
    "h|hrs?|hours?": 1 / 8766,
}
STAGES = (
    "sc|scmri|screen.*|enrol.*",
    "bl|bsl|bas|base|baseline.*|init|initial|start|entry|test",
    "pre.*|before.*|early|earlier",
    "mid.*|during.*|intra.*|interim",
    "post.*|after.*",
    "fu|fup|follow.*|retest|rescan|repeat|late|later",
    "final|last|end|endpoint|endline|exit",
)
PRE, MIDDLE, POST, FINAL = 2, 3, 4, 6
_NUMBER_WORDS = (
    "zero one two three four five six seven eight nine ten eleven twelve",
    "- first second third fourth fifth sixth seventh eighth ninth tenth",
)
_ROMAN = "- i ii iii iv v vi vii viii ix x xi xii"
_ALPHABET = "- " + " ".join("abcdefghijklmnopqrstuvwxyz")
_VISIT = re.compile("ses|session|visit|v|tp|timepoint|time|wave")


class _Label(NamedTuple):
    """A parsed session label. Labels sort by these fields, in this order."""

    period: int  # Before, during or at the end of the study. Durations only compare within one.
    years: float
    stage: int
    numbers: tuple[float, ...]
    other_words: tuple[str, ...]


def years_per(unit: str) -> float | None:
    return next((y for words, y in YEARS_PER_UNIT.items() if re.fullmatch(words, unit)), None)


def _numbering(words: str) -> dict[str, str]:
    return {word: str(number) for number, word in enumerate(words.split())}


def _words(labels: Sequence[str]) -> list[list[str]]:
    """Each label's words and numbers. `second`, and a closing `II` or `B`, become numbers."""
    spelled = _numbering(_NUMBER_WORDS[0]) | _numbering(_NUMBER_WORDS[1])
    split = []
    for label in labels:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold()
        text = re.sub("baseline|followup|(month|year|week|day)s?", r" \g<0> ", text)
        text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", re.sub(r"(?<=\d)p(?=\d)", ".", text))
        split.append([spelled.get(w, w) for w in re.findall(r"\d+(?:\.\d+)?|[^\W\d_]+", text)])
    for series in map(_numbering, (_ROMAN, _ALPHABET)):
        ends = [words[-1] if words else "" for words in split]
        are_units = all(len(words) > 1 and years_per(words[-1]) for words in split)
        if all(end in series for end in ends) and not are_units:
            return [[*words[:-1], series[words[-1]]] for words in split]
    return split


def _read(words: Sequence[str]) -> _Label:
    years, stages, numbers, others, rest = 0.0, [], [], [], list(words)
    while rest:
        word, following = rest.pop(0), rest[0] if rest else ""
        number, unit = (word, following) if word[0].isdecimal() else (following, word)
        if number[:1].isdecimal() and (length := years_per(unit)):
            years += float(number) * length
            rest.pop(0)
        elif word[0].isdecimal():
            numbers.append(float(word))
        elif found := [n for n, names in enumerate(STAGES) if re.fullmatch(names, word)]:
            stages += found
        else:
            others.append(word)
    stage = stages[0] if stages else MIDDLE
    period = MIDDLE if MIDDLE <= stage < FINAL else stage
    return _Label(period, -years if stage == PRE else years, stage, (*numbers,), (*others,))


def _follows(earlier: _Label, later: _Label) -> bool:
    """Whether the order of these two labels is unambiguous."""
    if any(
        not (e.years or e.numbers or e.stage != MIDDLE) and e.other_words for e in (earlier, later)
    ):
        return False
    if earlier.years != later.years and earlier.period == later.period:
        is_at_once = not earlier.numbers and earlier.stage in (MIDDLE, POST)
        return bool(earlier.years and later.years) or is_at_once
    if earlier.stage != later.stage:
        return not later.numbers or earlier.numbers <= later.numbers
    return earlier.numbers != later.numbers and earlier.other_words == later.other_words


def sort_labels(labels: Sequence[str]) -> tuple[list[int], bool]:
    """The labels' indices from earliest to latest, and whether that order is certain."""
    for numbers in read_numbers(labels)[:1]:  # Only here is a hyphen a minus sign.
        order = sorted(range(len(labels)), key=lambda n: numbers[labels[n]])
        return order, len(set(numbers.values())) == len(labels)
    read = [_read(words) for words in _words(labels)]
    order = sorted(range(len(labels)), key=read.__getitem__)
    return order, all(_follows(read[a], read[b]) for a, b in pairwise(order))


def order_in_names(names: Sequence[str]) -> list[int] | None:
    """The order that files' names suggest, if they mention time. A bare number may be an ID."""
    split = _words(names)
    shared = set.intersection(*({w for w in words if not w[0].isdecimal()} for words in split))
    own = [[w for w in words if w not in shared or years_per(w)] for words in split]
    order, is_sure = sort_labels([" ".join(words) for words in own])
    read = [_read(words) for words in own]
    counted = {(*(b for a, b in pairwise(words) if _VISIT.fullmatch(a)),) for words in split}
    return order if is_sure and (len({e[:3] for e in read}) > 1 or len(counted) > 1) else None
