"""The columns that the cohort's page can plot against each other."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brainseg_torch.io.cells import is_missing, read_numbers
from brainseg_torch.qc.outliers import Rows, Table

NO_VALUE = 2**16 - 1
Cell = float | str | None


def _packed(values: np.ndarray) -> dict[str, Any]:
    """As 16-bit steps from the least value. A browser decodes only the columns that it plots."""
    is_known = np.isfinite(values)
    low, high = float(values[is_known].min()), float(values[is_known].max())
    step = (high - low) / (NO_VALUE - 1) or 1
    steps = np.where(is_known, np.rint((values - low) / step), NO_VALUE).astype("<u2")
    return {"low": low, "step": step, "steps": base64.b64encode(steps.data).decode()}


def _covariate(cells: Sequence[str | None]) -> Sequence[Cell]:
    """Numbers if all its filled cells are, and else the names of groups."""
    texts = [None if cell is None or is_missing(cell) else cell for cell in cells]
    readings = read_numbers(set(filter(None, texts)))
    return [readings[0][text] if text else None for text in texts] if readings else texts


def plot_columns(
    subjects: Sequence[str], tables: Mapping[str, Table], covariates: Rows
) -> dict[str, Any]:
    """Each column has its table, its name, and a cell for each of the `subjects`."""
    measures = [
        [title, name, _packed(cells)]
        for title, table in tables.items()
        for name, cells in table.spread_over(subjects).items()
        if np.isfinite(cells).any()
    ]
    rows = [covariates.get(subject, {}) for subject in subjects]
    return {
        "subjects": subjects,
        "measures": measures,
        "covariates": [
            ["your table", name, _covariate([row.get(name) for row in rows])]
            for name in dict.fromkeys(name for row in rows for name in row)
        ],
    }
