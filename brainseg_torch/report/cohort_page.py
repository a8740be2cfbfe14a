"""The page on which a whole cohort is reviewed."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from brainseg_torch.qc.outliers import Flags, Rows, Table, flag_measures, flag_tissues
from brainseg_torch.report.abridged import SHOWN_METRICS, Summaries
from brainseg_torch.report.cohort_plot import plot_columns
from brainseg_torch.report.cohort_tables import (
    measure_tables,
    mixture_warnings,
    volume_table,
)
from brainseg_torch.report.colours import colour
from brainseg_torch.report.methods import describe_methods
from brainseg_torch.report.render import render
from brainseg_torch.report.tsv import as_text

# A browser takes seconds to lay out thousands of rows, or to draw as many elements.
FIRST_ROWS, MOST_NAMED_POINTS = 500, 500


class Figures(NamedTuple):
    """A cohort's numbers; by subject, the tissues that stand out, and words for any other flag."""

    volumes: Table
    measures: dict[str, Table]
    odd_tissues: Flags
    odd_measures: Flags

    @classmethod
    def of(cls, summaries: Summaries) -> "Figures":
        volumes, measures = volume_table(summaries), measure_tables(summaries)
        return cls(volumes, measures, flag_tissues(volumes), flag_measures(measures))

    def tables(self) -> dict[str, Table]:
        """All the numbers, under the names that the TSV files have."""
        subjects, volumes = self.volumes
        columns = {f"{name}_ml": ml for name, ml in volumes.items()}
        return {"volumes": Table(subjects, columns)} | self.measures

    def flags_in_words(self) -> Flags:
        tissues = {s: [f"Outlier in {', '.join(names)}."] for s, names in self.odd_tissues.items()}
        others = self.odd_measures
        return {s: tissues.get(s, []) + others.get(s, []) for s in (*tissues, *others)}


def _plot(figures: Figures, name: str, label: int) -> dict[str, Any]:
    """`points` have a name. In a large cohort only the outliers do, and the rest are `dots`."""
    values, subjects = figures.volumes.columns[name], figures.volumes.subjects
    low, high = np.nanmin(values), np.nanmax(values)
    places = (10 + 580 * (values - low) / (high - low or 1)).round(1).tolist()
    points, dots = [], []
    for row in np.flatnonzero(np.isfinite(values)).tolist():
        x, y = places[row], 40 + row * 37 % 90
        is_far = name in figures.odd_tissues.get(subjects[row], ())
        if is_far or len(subjects) <= MOST_NAMED_POINTS:
            points.append((subjects[row], values[row], x, y, is_far))
        else:
            dots.append(f"M{x} {y}h0")
    shapes = {"points": points, "dots": "".join(dots)}
    return {"name": name, "low": low, "high": high, "rgb": colour(label), **shapes}


class _Row(NamedTuple):
    subject: str
    cell: str
    stamp: str
    link: str | None
    numbers: list[tuple[str, str]]  # Each with its standard error.
    outlier: list[str]
    warnings: list[str]
    flags: list[str]


def _row(subject: str, summary: Mapping[str, Any], figures: Figures, link: str | None) -> _Row:
    volumes, errors, quality = summary["volumes_ml"], summary["errors_ml"], summary["quality"]
    numbers = [
        (f"{volumes[n]:.1f}" if n in volumes else "", f"{errors[n]:.1f}" if n in errors else "")
        for n in figures.volumes.columns
    ]
    numbers += [(f"{quality[n]:.2f}" if n in quality else "", "") for n in SHOWN_METRICS]
    outlier, flags = figures.odd_tissues.get(subject, []), figures.odd_measures.get(subject, [])
    notes = outlier, summary["warnings"], flags
    return _Row(subject, as_text(subject), summary["stamp"], link, numbers, *notes)


def cohort_page(
    summaries: Summaries,
    failures: Mapping[str, str],
    with_page: Set[str],
    prefix: str = "",
    covariates: Rows | None = None,
    figures: Figures | None = None,
) -> str:
    """Failures, and then the subjects from worst to best. Links start with `prefix`."""

    def gravity(row: _Row) -> tuple[float, float]:
        """The number of flags, and then how near the worst quality metric is to its limit."""
        flags = len(row.warnings) + 1.5 * bool(row.outlier) + min(len(row.flags), 4) / 2
        return flags, summaries[row.subject]["worst_excess"]

    figures = figures or Figures.of(summaries)
    links = {subject: prefix + quote(subject, safe="") for subject in with_page}
    rows = [_row(subject, each, figures, links.get(subject)) for subject, each in summaries.items()]
    subjects, volumes = figures.volumes
    methods, references = describe_methods(summaries)
    return render(
        "cohort.html",
        rows=sorted(rows, key=gravity, reverse=True),
        first_rows=FIRST_ROWS,
        plots=[_plot(figures, name, label) for label, name in enumerate(volumes, 1)],
        failures=failures,
        as_text=as_text,
        flags=mixture_warnings(summaries),
        columns=plot_columns(subjects, figures.tables(), covariates or {}),
        methods=methods,
        references=references,
    )
