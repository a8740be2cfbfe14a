"""The table and the page that cover a whole cohort."""

import csv
import io
from collections.abc import Mapping
from statistics import median
from typing import Any
from urllib.parse import quote

from brainseg_torch.report.colours import colour
from brainseg_torch.report.render import render

Summaries = Mapping[str, dict[str, Any]]
OUTLIER_SPREADS = 3.5


def _classes(summaries: Summaries) -> list[str]:
    return list(dict.fromkeys(name for each in summaries.values() for name in each["volumes_ml"]))


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def volumes_table(summaries: Summaries) -> str:
    """One row per subject, as TSV."""
    text, classes = io.StringIO(), _classes(summaries)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(["subject", *(_as_text(f"{name}_ml") for name in classes), "warnings"])
    for subject, summary in summaries.items():
        volumes = [summary["volumes_ml"].get(name, "n/a") for name in classes]
        writer.writerow([_as_text(subject), *volumes, len(summary["warnings"])])
    return text.getvalue()


def measure_tables(summaries: Summaries) -> dict[str, str]:
    """The TSV of each table that a measure gave rows to, by its name."""
    rows: dict[str, dict[str, dict[str, Any]]] = {}
    for subject, summary in summaries.items():
        for name, row in summary.get("tables", {}).items():
            rows.setdefault(name, {})[subject] = row
    tables = {}
    for name, by_subject in rows.items():
        text, columns = io.StringIO(), dict.fromkeys(c for row in by_subject.values() for c in row)
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerow(["subject", *map(_as_text, columns)])
        for subject, row in by_subject.items():
            cells = ("n/a" if row.get(column) is None else row[column] for column in columns)
            writer.writerow([_as_text(subject), *cells])
        tables[name] = text.getvalue()
    return tables


def outliers(values: Mapping[str, float]) -> set[str]:
    """Those far from the median, in robust standard deviations. Under five, nobody is."""
    if len(values) < 5:
        return set()
    middle = median(values.values())
    spread = max(1.4826 * median(abs(v - middle) for v in values.values()), 0.02 * middle)
    return {name for name, v in values.items() if abs(v - middle) > OUTLIER_SPREADS * spread}


def cohort_page(
    summaries: Summaries, failures: Mapping[str, str], with_page: set[str], prefix: str = ""
) -> str:
    """Failures, then outliers, then warnings, then the rest. Links start with `prefix`."""
    plots, odd = [], dict[str, list[str]]()
    for label, name in enumerate(_classes(summaries), 1):
        values = {s: e["volumes_ml"][name] for s, e in summaries.items() if name in e["volumes_ml"]}
        far, low, high = outliers(values), min(values.values()), max(values.values())
        for subject in far:
            odd.setdefault(subject, []).append(name)
        points = [
            (subject, value, 10 + 580 * (value - low) / (high - low or 1), subject in far)
            for subject, value in values.items()
        ]
        plots.append(
            {"name": name, "low": low, "high": high, "points": points, "rgb": colour(label)}
        )
    rows = [
        {
            "subject": subject,
            "link": prefix + quote(subject, safe="") if subject in with_page else None,
            "volumes": summary["volumes_ml"],
            "quality": summary.get("quality", {}),
            "warnings": summary["warnings"],
            "outlier": odd.get(subject, []),
        }
        for subject, summary in summaries.items()
    ]
    rows.sort(key=lambda row: (not row["outlier"], not row["warnings"]))
    return render("cohort.html", rows=rows, plots=plots, failures=failures)
