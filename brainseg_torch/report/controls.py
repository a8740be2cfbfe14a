"""The scores against controls: as tables, and on each scan's page."""

from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from brainseg_torch.qc.norms import Scores
from brainseg_torch.qc.outliers import Table
from brainseg_torch.qc.standard_errors import column_name
from brainseg_torch.report.render import render
from brainseg_torch.report.tsv import MISSING, as_text, quoted, tsv_cells

# These are always shown. So are the furthest others that lie beyond `UNUSUAL`.
MAIN = (
    *("csf_ml", "gm_ml", "wm_ml", "icv_ml", "Left-Hippocampus", "Right-Hippocampus"),
    *("Left-Lateral-Ventricle", "Right-Lateral-Ventricle", "thickness_mean", "lesions_volume_ml"),
)
UNUSUAL, MOST_UNUSUAL = 1.96, 10
MOST_DOTS, FURTHEST = 60, 4.5
NO_FIGURES = "change_interval_years", "change_scale_correction_percent"


def all_figures(tables: Mapping[str, Table], subjects: list[str]) -> Table:
    """One table of them all, by `column_name`."""
    columns = {
        column_name(title, name): cells
        for title, table in tables.items()
        for name, cells in table.spread_over(subjects).items()
    }
    return Table(subjects, {name: v for name, v in columns.items() if name not in NO_FIGURES})


def _tsv(table: Table, reasons: Mapping[str, str]) -> str:
    rows = np.column_stack([*table.columns.values()]).tolist()
    form = "\t%.3f" * len(table.columns)
    cells = ((form % tuple(row)).replace("nan", MISSING) for row in rows)
    lines = (
        f"{quoted(as_text(name))}{text}{tsv_cells([reasons.get(name)])}\n"
        for name, text in zip(table.subjects, cells, strict=True)
    )
    return "".join([tsv_cells(["subject", *table.columns, "not_scored"])[1:], "\n", *lines])


def score_tables(scores: Scores) -> dict[str, str]:
    tables = {"z_scores": scores.z, "centiles": scores.centiles}
    return {name: _tsv(table, scores.reasons) for name, table in tables.items()}


def score_warnings(scores: Scores) -> list[str]:
    """One for each reason."""
    groups: dict[str, list[str]] = {}
    for subject, why in scores.reasons.items():
        groups.setdefault(why, []).append(subject)
    return [
        f"No score against the controls for {', '.join(names[:3])}"
        f"{f' and {len(names) - 3} more' if names[3:] else ''}: {why}."
        for why, names in groups.items()
    ]


class _Row(NamedTuple):
    name: str
    value: float
    z: float
    centile: float
    place: int
    dots: str


def _place(z: float) -> int:
    return round(150 + 140 * min(max(z / FURTHEST, -1), 1))


def page_sections(
    figures: Table, scores: Scores, subjects: Collection[str]
) -> Iterator[tuple[str, str]]:
    """For each of the `subjects`, HTML that shows it among the controls."""
    names, z = list(scores.z.columns), np.column_stack([*scores.z.columns.values()])

    @cache
    def dots(column: int) -> str:
        """The controls in order of their scores, and of many only their quantiles."""
        theirs = z[scores.controls, column]
        theirs = theirs[np.isfinite(theirs)]
        shown = (
            np.quantile(theirs, np.linspace(0, 1, min(len(theirs), MOST_DOTS)))
            if len(theirs)
            else ()
        )
        return "".join(f"M{_place(each)} {5 + n * 7 % 15}h0" for n, each in enumerate(shown))

    main = [names.index(name) for name in MAIN if name in names]
    main = main or list(range(len(names)))[: len(MAIN)]  # A lab's own classes.
    for row, subject in enumerate(figures.subjects):
        if subject not in subjects:
            continue
        distance = np.nan_to_num(np.abs(z[row]), nan=-1)
        unusual = [n for n in np.argsort(-distance)[: (distance > UNUSUAL).sum()] if n not in main]
        rows = [
            _Row(
                name := names[n],
                figures.columns[name][row],
                z[row, n],
                scores.centiles.columns[name][row],
                _place(z[row, n]),
                dots(n),
            )
            for n in (*main, *unusual[:MOST_UNUSUAL])
            if distance[n] >= 0
        ]
        yield (
            subject,
            render(
                "controls.html",
                rows=rows,
                reason=scores.reasons.get(subject),
                count=len(scores.controls),
                adjusted=scores.adjusted,
                figures=(distance >= 0).sum(),
                unusual=(distance > UNUSUAL).sum(),
                band=[_place(-UNUSUAL), _place(UNUSUAL)],
            ),
        )
