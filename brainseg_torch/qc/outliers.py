"""Find the subjects whose numbers stand out from their cohort's."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

FEWEST_SUBJECTS = 5
TISSUE_SPREADS, MEASURE_SPREADS = 3.5, 4.5  # The least limits, since real tails are heavy.
FALSE_ALARM_RATE = 0.01  # The chance that a healthy subject is flagged in any column of a measure.
MAD_EFFICIENCY = 0.37  # The degrees of freedom that a subject adds to a median absolute deviation.
POOLED_DEGREES = 8  # Those that a column borrows from the other columns of its table.
LEAST_SPREAD, LEAST_LESION_SPREAD = 0.03, 0.5  # Of logarithms.
GROSS_ASYMMETRY = 0.4  # Where the cohort is too small to say what is usual.
# In healthy people these differ by 20 to 40% between the sides, as one standard deviation.
_ASYMMETRIC_BY_NATURE = re.compile(r"vent(ricle)?\b|lesion|^ctx-", re.I)
Rows = Mapping[str, Mapping[str, Any]]  # By subject, and then by column.
Flags = dict[str, list[str]]  # By subject, the most striking first.


class Table(NamedTuple):
    """Each column has a value for each subject, and NaN for what is missing or no number."""

    subjects: list[str]
    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, rows: Rows) -> "Table":
        names = dict.fromkeys(name for row in rows.values() for name in row)
        cells = ((name, [row.get(name) for row in rows.values()]) for name in names)
        columns = {
            name: np.array([v if isinstance(v, int | float) else np.nan for v in values], float)
            for name, values in cells
        }
        return cls(list(rows), columns)

    def spread_over(self, subjects: Sequence[str]) -> dict[str, np.ndarray]:
        """The columns with a cell for each of `subjects`, who include its own."""
        places = {subject: row for row, subject in enumerate(subjects)}
        cells = np.full((len(self.columns), len(subjects)), np.nan)
        rows = np.array([places[subject] for subject in self.subjects], int)
        for spread, values in zip(cells, self.columns.values(), strict=True):
            spread[rows] = values
        return dict(zip(self.columns, cells, strict=True))


def _middle_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The median, and a robust standard deviation."""
    known = values[np.isfinite(values)]
    distance = np.abs(known - (middle := np.median(known)))
    # Where most are equal, as with counts of 0, the median distance says nothing.
    return float(middle), float(1.4826 * np.median(distance) or 1.2533 * distance.mean())


def _count(values: np.ndarray) -> int:
    return int(np.count_nonzero(np.isfinite(values)))


@dataclass(frozen=True)
class Variable:
    """A column or an asymmetry: each subject's value, and the words for a high or a low one."""

    values: np.ndarray
    least_spread: float
    describe: Callable[[int, bool], str]

    @cached_property
    def usual(self) -> tuple[float, float]:
        return _middle_and_spread(self.values)


def _size(name: str, values: np.ndarray, *, is_lesion: bool) -> Variable:
    """Sizes vary by factors, so they are compared as logarithms. Lesions may be absent."""

    def describe(row: int, is_high: bool) -> str:
        return f"Outlier: {name} is {'high' if is_high else 'low'} ({values[row]:.4g})."

    if is_lesion:
        return Variable(np.log1p(values), LEAST_LESION_SPREAD, describe)
    if (values <= 0).any():  # Scaled, so that columns of different units share no spread.
        middle, spread = _middle_and_spread(values)
        unit = max(spread, LEAST_SPREAD * abs(middle)) or 1
        return Variable(LEAST_SPREAD * values / unit, LEAST_SPREAD, describe)
    return Variable(np.log(values), LEAST_SPREAD, describe)


def _asymmetries(columns: Mapping[str, np.ndarray]) -> dict[str, Variable]:
    """The asymmetry index of each left column and its right twin, by their common name."""

    def variable(name: str, left: np.ndarray, right: np.ndarray) -> Variable:
        total = np.abs(left) + np.abs(right)
        return Variable(
            2 * (left - right) / np.where(total > 0, total, np.nan),
            LEAST_SPREAD,
            lambda n, _: f"Asymmetry: {name} is {left[n]:.4g} left and {right[n]:.4g} right.",
        )

    found = {}
    for name, values in columns.items():
        twin = name.replace("Left-", "Right-").replace("-lh-", "-rh-")
        if twin != name and twin in columns:
            both = name.replace("Left-", "").replace("-lh-", "-")
            found[both] = variable(both, values, columns[twin])
    return found


def _excesses(
    family: Sequence[Variable], tests: int, least: float
) -> Iterator[tuple[Variable, np.ndarray]]:
    """Each subject's value less the median, as a multiple of the limit.

    Among few subjects and hundreds of columns, some spreads are far too small by chance. So a small
    one is moved towards its family's median (Smyth 2004), and the limit is Student's t under
    Bonferroni's correction.
    """
    if not family:
        return
    from scipy.special import stdtrit

    pooled = np.median([each.usual[1] for each in family])
    for each in family:
        (middle, spread), own = each.usual, MAD_EFFICIENCY * (_count(each.values) - 1)
        degrees = own + POOLED_DEGREES
        moderated = np.sqrt((own * spread**2 + POOLED_DEGREES * pooled**2) / degrees)
        limit = max(-stdtrit(degrees, FALSE_ALARM_RATE / (2 * tests)), least)
        yield each, (each.values - middle) / (limit * max(spread, moderated, each.least_spread))


def flag_tissues(volumes_ml: Table) -> Flags:
    """By subject, the classes whose volume is an outlier."""
    columns = {n: v for n, v in volumes_ml.columns.items() if _count(v) >= FEWEST_SUBJECTS}
    family = [_size(name, values, is_lesion=False) for name, values in columns.items()]
    flags: Flags = {}
    excesses = _excesses(family, len(family), TISSUE_SPREADS)
    for name, (_, excess) in zip(columns, excesses, strict=True):
        for subject in compress(volumes_ml.subjects, np.abs(excess) > 1):
            flags.setdefault(subject, []).append(name)
    return flags


def flag_measures(tables: Mapping[str, Table]) -> Flags:
    """Outliers in any column, and asymmetries between a left column and its right counterpart."""
    families: list[tuple[list[str], list[Variable]]] = []
    scored: list[tuple[list[str], Variable, np.ndarray]] = []
    for table, (subjects, columns) in tables.items():
        sizes = [
            _size(name, values, is_lesion=table == "lesions")
            for name, values in columns.items()
            # The interval is the study's design, and no finding.
            if _count(values) >= FEWEST_SUBJECTS and name != "interval_years"
        ]
        families += [(subjects, sizes), (subjects, asymmetries := [])]
        for name, each in _asymmetries(columns).items():
            if _count(each.values) >= FEWEST_SUBJECTS:
                asymmetries.append(each)
            elif not _ASYMMETRIC_BY_NATURE.search(name):
                scored.append((subjects, each, np.abs(each.values) / GROSS_ASYMMETRY))
    tests = sum(len(family) for _, family in families)
    for subjects, family in families:
        scored += [(subjects, *each) for each in _excesses(family, tests, MEASURE_SPREADS)]
    found = [
        (abs(excess[row]), subjects[row], each.describe(row, excess[row] > 0))
        for subjects, each, excess in scored
        for row in np.flatnonzero(np.abs(excess) > 1).tolist()
    ]
    flags: Flags = {}
    for _, subject, words in sorted(found, reverse=True):
        flags.setdefault(subject, []).append(words)
    return flags
