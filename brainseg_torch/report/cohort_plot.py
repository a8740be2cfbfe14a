"""The columns that the cohort's page can plot against each other."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from brainseg_torch.io.cells import is_missing, read_numbers
from brainseg_torch.report.cohort_tables import Rows, Summaries, measure_rows

Cell = float | str | None


def _measured(cell: object) -> float | None:
    return cell if isinstance(cell, int | float) and math.isfinite(cell) else None


def _columns(rows: Rows, subjects: Sequence[str]) -> Iterator[tuple[str, list[Any]]]:
    ordered = [rows.get(subject, {}) for subject in subjects]
    for name in dict.fromkeys(name for row in ordered for name in row):
        cells = [row.get(name) for row in ordered]
        if any(cell is not None for cell in cells):
            yield name, cells


def _covariate(cells: Sequence[str | None]) -> Sequence[Cell]:
    """Numbers if all its filled cells are, and else the names of groups."""
    texts = [None if cell is None or is_missing(cell) else cell for cell in cells]
    readings = read_numbers(filter(None, texts))
    return [readings[0][text] if text else None for text in texts] if readings else texts


def plot_columns(summaries: Summaries, covariates: Rows) -> dict[str, Any]:
    """Each column has its table, its name, and a cell for each of the `subjects`."""
    subjects = list(summaries)
    volumes = {
        s: {f"{n}_ml": ml for n, ml in e["volumes_ml"].items()} for s, e in summaries.items()
    }
    return {
        "subjects": subjects,
        "measures": [
            [table, name, list(map(_measured, cells))]
            for table, rows in ({"volumes": volumes} | measure_rows(summaries)).items()
            for name, cells in _columns(rows, subjects)
        ],
        "covariates": [
            ["your table", name, _covariate(cells)]
            for name, cells in _columns(covariates, subjects)
        ],
    }
