"""The cohort's table and page, rebuilt from the finished folders."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from brainseg_torch.batch.worker import Outcome
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.folders import read_summary
from brainseg_torch.io.subjects import Subject, folder_name
from brainseg_torch.report.cohort_page import cohort_page
from brainseg_torch.report.cohort_tables import Summaries, cohort_tables, mixture_warnings
from brainseg_torch.report.methods import HEADING, METHODS_FILE, methods_markdown
from brainseg_torch.results.longitudinal import CHANGE_FILE, listed_changes, write_changes


class Overview(NamedTuple):
    """How many results the tables cover, and warnings if they may not be comparable."""

    size: int
    warnings: list[str]


def _updated(path: Path, changes: dict[str, Any]) -> dict[str, Any]:
    """A record by subject that is kept across runs. An empty value removes its subject."""
    try:
        record = dict(json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        record = {}
    record = {subject: value for subject, value in (record | changes).items() if value}
    if record:
        replace_file(path, json.dumps(record, indent=2).encode())
    else:
        path.unlink(missing_ok=True)
    return record


def _remove_earlier(folder: Path, written: set[str]) -> None:
    """Delete tables that no result has rows for, as after `--overwrite` without their measure."""
    earlier = _updated(folder / ".tables.json", {})
    for name in earlier.keys() - written:
        (folder / Path(name).name).unlink(missing_ok=True)
    _updated(
        folder / ".tables.json", {name: name in written for name in sorted({*earlier, *written})}
    )


def _write_methods(path: Path, summaries: Summaries) -> None:
    """Write the methods paragraph, unless a file of the user's own has that name."""
    if summaries and (not path.exists() or path.read_bytes().startswith(HEADING.encode())):
        replace_file(path, methods_markdown(summaries).encode(errors="replace"))


def write_overview(
    results: Path,
    outcomes: Iterable[Outcome] = (),
    subjects: Iterable[Subject] = (),
    *,
    page: bool = True,
    into: Path | None = None,
) -> Overview:
    """Write the tables and `index.html` for the folders in `results`."""
    into = into or results
    with FileLock(results / ".lock"):
        causes = {each.subject: each.state == "failed" and each.message for each in outcomes}
        failures = _updated(results / "failures.json", causes)
        rows = {each.name: each.columns for each in subjects if each.columns is not None}
        covariates = _updated(results / ".covariates.json", rows)
        folders = sorted(path for path in results.iterdir() if not path.name.startswith("."))
        summaries = {path.name: found for path in folders if (found := read_summary(path))}
        tables = {
            f"{folder_name(n)}.tsv": t for n, t in cohort_tables(summaries, covariates).items()
        }
        for name, table in tables.items():
            replace_file(into / name, table.encode(errors="replace"))
        if changes := listed_changes(summaries):
            write_changes(into, changes)
        _remove_earlier(into, {*tables, *[CHANGE_FILE] * bool(changes)})
        _write_methods(into / METHODS_FILE, summaries)
        if page or (into / "index.html").exists():
            with_page = {name for name in summaries if (results / name / "report.html").exists()}
            prefix = "".join(f"{part}/" for part in results.relative_to(into).parts)
            html = cohort_page(summaries, failures, with_page, prefix, covariates)
            replace_file(into / "index.html", html.encode(errors="replace"))
    return Overview(len(summaries), mixture_warnings(summaries))
