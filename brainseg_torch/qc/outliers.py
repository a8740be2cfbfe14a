"""Find the subjects whose numbers stand out from their cohort's."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

FEWEST_SUBJECTS = 5
# Among a measure's hundred columns, chance alone would cross the tissues' limit.
TISSUE_SPREADS, MEASURE_SPREADS, LEAST_SPREAD = 3.5, 4.5, 0.03
GROSS_ASYMMETRY = 0.4  # Where the cohort is too small to say what is usual.
_LOPSIDED_BY_NATURE = re.compile(r"vent(ricle)?\b|lesion", re.I)
Rows = Mapping[str, Mapping[str, Any]]  # By subject, and then by column.
Flags = dict[str, list[str]]  # By subject, the most striking first.


def spreads_from_median(values: np.ndarray, least_spread: float) -> np.ndarray:
    """In robust standard deviations. It is 0 for NaN, and for everyone among too few."""
    known = values[np.isfinite(values)]
    if len(known) < FEWEST_SUBJECTS:
        return np.zeros_like(values)
    middle = np.median(known)
    distance = np.abs(known - middle)
    # Where most are equal, as with counts of 0, the median distance says nothing.
    spread = 1.4826 * np.median(distance) or 1.2533 * distance.mean()
    return np.nan_to_num((values - middle) / (max(spread, least_spread) or 1))


def _columns(rows: Rows) -> dict[str, np.ndarray]:
    """NaN stands for what is missing or no number."""
    names = dict.fromkeys(name for row in rows.values() for name in row)
    names.pop("interval_years", None)  # It is the study's design, and no finding.
    cells = ((name, [row.get(name) for row in rows.values()]) for name in names)
    return {
        n: np.array([v if isinstance(v, int | float) else np.nan for v in c], float)
        for n, c in cells
    }


def _unusual(name: str, values: np.ndarray) -> Iterator[tuple[int, float, str]]:
    """Sizes vary by factors, so they are compared as logarithms."""
    if (values <= 0).any():
        scores = spreads_from_median(values, LEAST_SPREAD * abs(np.nanmedian(values)))
    else:
        scores = spreads_from_median(np.log(values), LEAST_SPREAD)
    for row in np.flatnonzero(np.abs(scores) > MEASURE_SPREADS).tolist():
        side = "high" if scores[row] > 0 else "low"
        yield row, abs(scores[row]), f"Outlier: {name} is {side} ({values[row]:.4g})."


def _lopsided(name: str, left: np.ndarray, right: np.ndarray) -> Iterator[tuple[int, float, str]]:
    total = np.abs(left) + np.abs(right)
    index = 2 * (left - right) / np.where(total > 0, total, np.nan)
    scores = np.abs(spreads_from_median(index, LEAST_SPREAD))
    if np.isfinite(index).sum() < FEWEST_SUBJECTS and not _LOPSIDED_BY_NATURE.search(name):
        scores = np.abs(index) * MEASURE_SPREADS / GROSS_ASYMMETRY
    for row in np.flatnonzero(scores > MEASURE_SPREADS).tolist():
        yield (
            row,
            scores[row],
            f"Asymmetry: {name} is {left[row]:.4g} left and {right[row]:.4g} right.",
        )


def flag_measures(tables: dict[str, Rows]) -> Flags:
    """Outliers in any column, and asymmetries between a left column and its right twin."""
    found: list[tuple[float, str, str]] = []
    for rows in tables.values():
        columns, subjects = _columns(rows), list(rows)
        for name, values in columns.items():
            odd = list(_unusual(name, values))
            twin = name.replace("Left-", "Right-").replace("-lh-", "-rh-")
            if twin != name and twin in columns:
                both = name.replace("Left-", "").replace("-lh-", "-")
                odd += _lopsided(both, values, columns[twin])
            found += [(score, subjects[row], words) for row, score, words in odd]
    flags: Flags = {}
    for _, subject, words in sorted(found, reverse=True):
        flags.setdefault(subject, []).append(words)
    return flags
