"""The cohort's files as earlier releases left them, without a record of what they wrote."""

import re
from contextlib import suppress
from pathlib import Path

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.covariates import without_identifiers
from brainseg_torch.io.summaries import read_summary
from brainseg_torch.io.text import read_json
from brainseg_torch.report.methods import HEADING, METHODS_FILE
from brainseg_torch.results.longitudinal import CHANGE_FILE, is_change_file

EARLIER_ROWS, EARLIER_TABLES = ".covariates.json", ".tables.json"
_PAGE = re.compile(r"<title>Cohort of \d+</title>.*not a medical device\.</footer>", re.S)


def is_earlier(path: Path, results: Path) -> bool:
    """Whether a file is one that we wrote about the folders in `results`."""
    if path.name == CHANGE_FILE:
        return is_change_file(path)
    if path.name == "failures.json":
        table = path.with_name("volumes.tsv")  # It was never written without one.
        return table.is_file() and is_earlier(table, results)
    with path.open(encoding="utf-8", errors="replace") as file:
        if path.suffix != ".tsv":
            text = file.read()
            return (
                text.startswith(HEADING) if path.name == METHODS_FILE else bool(_PAGE.search(text))
            )
        header = file.readline().rstrip("\n")
        if path.name == "volumes.tsv":
            return bool(re.match(r"subject(\t[^\t]+_ml)*\twarnings\b", header))
        if not header.startswith("subject\t"):
            return False
        summaries = (read_summary(results / line.split("\t")[0].lstrip("'")) or {} for line in file)
        rows = (summary.get("tables", {}).get(path.stem) for summary in summaries)
        return any(row and next(iter(row)) in header.split("\t")[1] for row in rows)


def earlier_rows(results: Path) -> dict[str, dict[str, str]]:
    """The cells that they kept of each subject's row, which was all of them, less identifiers."""
    with suppress(InputError):
        return without_identifiers(read_json(results / EARLIER_ROWS))[0]
    return {}
