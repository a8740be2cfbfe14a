"""One person's visits, and how they changed."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from brainseg_torch.core.names import VERSION
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.folders import RESULT_FORMAT
from brainseg_torch.io.subjects import name_scans
from brainseg_torch.results.result import Result

CHANGE = "change"  # The finding, and the entry of the summary, of each visit after the first.
CHANGE_FILE = "change.json"


def listed_changes(summaries: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The entries of those summaries, by their folders' names, that are a later visit's."""
    return [{"to": name, **each[CHANGE]} for name, each in summaries.items() if CHANGE in each]


def write_changes(folder: Path, changes: Sequence[Mapping[str, Any]]) -> None:
    warnings = [f"{entry['to']}: {warning}" for entry in changes for warning in entry["warnings"]]
    content = {
        "format_version": RESULT_FORMAT,
        "changes": changes,
        "warnings": warnings,
        "version": VERSION,
    }
    replace_file(folder / CHANGE_FILE, (json.dumps(content, indent=2) + "\n").encode())


class Course:
    """What `longitudinal` returns.

    Attributes:
        results: Each visit's `Result`.
        names: Of their folders, after their files.
        changes: One entry per later visit against the first, as in `change.json`.
        warnings: Reasons to doubt those changes.
    """

    def __init__(self, results: Sequence[Result]) -> None:
        self.results = list(results)
        self.names = name_scans([result.source for result in results])
        for result in results[1:]:
            result.summary[CHANGE] |= {"person": None, "from": self.names[0]}
        summaries = {name: r.summary for name, r in zip(self.names, results, strict=True)}
        self.changes = listed_changes(summaries)
        self.warnings = [warning for entry in self.changes for warning in entry["warnings"]]

    def save(self, folder: str | Path, *, report: bool = True, overwrite: bool = False) -> None:
        """Write a folder per visit, and then `change.json`."""
        for name, result in zip(self.names, self.results, strict=True):
            result.save(Path(folder, name), report=report, overwrite=overwrite)
        write_changes(Path(folder), self.changes)
