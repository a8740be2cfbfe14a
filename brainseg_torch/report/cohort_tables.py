"""The tables that cover a whole cohort, a row per subject."""

import csv
import hashlib
import io
import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from brainseg_torch.qc.outliers import Rows

Summaries = Mapping[str, dict[str, Any]]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def classes_of(summaries: Summaries) -> list[str]:
    return list(dict.fromkeys(name for each in summaries.values() for name in each["volumes_ml"]))


def as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _cell(value: object) -> object:
    if value is None or value == "":
        return "n/a"
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        return as_text(" ".join(re.split(r"[\t\r\n]+", value)))
    return value


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows.values() for column in row))


def _tsv(rows: Rows, covariates: Rows) -> str:
    """A covariate that has the name of one of our columns gets the prefix `table_`."""
    ours, theirs = _columns(rows), _columns({s: covariates.get(s, {}) for s in rows})
    header = ["subject", *ours]
    for name in theirs:
        while name in header:
            name = f"table_{name}"
        header.append(name)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, header))
    for subject, row in rows.items():
        cells = [*map(row.get, ours), *map(covariates.get(subject, {}).get, theirs)]
        writer.writerow([as_text(subject), *map(_cell, cells)])
    return text.getvalue()


def provenance(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What must be equal for two subjects' volumes to compare."""
    settings = json.dumps(summary.get("settings"), sort_keys=True).encode()
    return {
        "method": summary.get("method"),
        "model_hash": summary.get("model_hash", "")[:12],
        "settings_hash": hashlib.sha256(settings).hexdigest()[:12],
        "channels": 1 + len(summary.get("quality", {}).get("channel_coverage", ())),
        # A first visit has no change, and is no less comparable for that.
        "measures": ",".join(name for name in summary.get("measures", ()) if name != "change"),
        "version": summary.get("version"),
    }


def _thickness_warnings(summaries: Summaries) -> list[str]:
    meshed = [
        bool(each.get("surfaces"))
        for each in summaries.values()
        if each.get("thickness_mm", {}).get("mean")
    ]
    warning = (
        f"{meshed.count(False)} results have a thickness that an earlier release measured without "
        "surfaces. It does not compare with the others in thickness.tsv. Redo them with --overwrite."
    )
    return [warning] * (len(set(meshed)) > 1)


def mixture_warnings(summaries: Summaries) -> list[str]:
    marks = [provenance(summary) for summary in summaries.values()]
    differing = [name for name in (marks or [{}])[0] if len({m[name] for m in marks}) > 1]
    if not differing:
        return _thickness_warnings(summaries)
    sizes = Counter(tuple(mark.values()) for mark in marks).most_common()
    return [
        f"The cohort mixes results of different models or settings (groups of "
        f"{', '.join(str(size) for _, size in sizes)}), whose volumes may not compare. In "
        f"volumes.tsv they differ in {', '.join(differing)}. Segment them all with one command and "
        "--overwrite.",
        *_thickness_warnings(summaries),
    ]


def measure_rows(summaries: Summaries) -> dict[str, Rows]:
    """The rows that the measures gave, by the name of their table."""
    tables: dict[str, Any] = {}
    for subject, summary in summaries.items():
        for name, row in summary.get("tables", {}).items():
            tables.setdefault(name, {})[subject] = row
    return tables


def cohort_tables(summaries: Summaries, covariates: Rows) -> dict[str, str]:
    """Each table as TSV, by its name. The study's own columns come last."""
    classes = classes_of(summaries)
    volumes = {
        subject: {f"{name}_ml": summary["volumes_ml"].get(name) for name in classes}
        | {"warnings": len(summary["warnings"])}
        | provenance(summary)
        for subject, summary in summaries.items()
    }
    tables = measure_rows(summaries)
    edited = {s: {"edited": ",".join(e.get("edited", ())) or "none"} for s, e in summaries.items()}
    marked = tables if any(each.get("edited") for each in summaries.values()) else {}
    for name, rows in (marked | {"volumes": volumes}).items():
        tables[name] = {subject: {**row, **edited[subject]} for subject, row in rows.items()}
    return {name: _tsv(rows, covariates) for name, rows in tables.items()}
