"""The cohort's table and page, rebuilt from the finished folders."""

import json
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock

from brainseg_torch.batch.worker import Outcome
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.folders import read_summary
from brainseg_torch.io.tables import folder_name
from brainseg_torch.report.cohort_page import cohort_page, measure_tables, volumes_table


def _record_failures(path: Path, outcomes: Iterable[Outcome]) -> dict[str, str]:
    """Failures are kept across runs, until their subject succeeds."""
    try:
        failures = dict(json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        failures = {}
    for outcome in outcomes:
        failures.pop(outcome.subject, None)
        if outcome.state == "failed":
            failures[outcome.subject] = outcome.message
    if failures:
        replace_file(path, json.dumps(failures, indent=2).encode())
    else:
        path.unlink(missing_ok=True)
    return failures


def write_overview(
    results: Path, outcomes: Iterable[Outcome] = (), *, page: bool = True, into: Path | None = None
) -> int:
    """Write the tables and `index.html` for the folders in `results`. Returns their number."""
    into = into or results
    with FileLock(results / ".lock"):
        failures = _record_failures(results / "failures.json", outcomes)
        folders = sorted(path for path in results.iterdir() if not path.name.startswith("."))
        summaries = {path.name: found for path in folders if (found := read_summary(path))}
        tables = measure_tables(summaries) | {"volumes": volumes_table(summaries)}
        for name, table in tables.items():
            replace_file(into / f"{folder_name(name)}.tsv", table.encode(errors="replace"))
        if page or (into / "index.html").exists():
            with_page = {name for name in summaries if (results / name / "report.html").exists()}
            prefix = "".join(f"{part}/" for part in results.relative_to(into).parts)
            html = cohort_page(summaries, failures, with_page, prefix)
            replace_file(into / "index.html", html.encode(errors="replace"))
    return len(summaries)
