"""One person's visits, and how they changed."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from brainseg_torch.core.names import VERSION
from brainseg_torch.io.folders import RESULT_FORMAT
from brainseg_torch.io.ledger import Ledger
from brainseg_torch.io.subjects import Timing, name_scans
from brainseg_torch.qc.standard_errors import STANDARD_ERRORS, change_errors
from brainseg_torch.results.result import Result

CHANGE = "change"  # The finding, and the entry of the summary, of each visit after the first.
CHANGE_FILE = "change.json"
SHORTEST_YEARS = 0.5 / 365.25  # Scans of one day have no yearly rate.


def describe_change(entry: Mapping[str, Any]) -> str:
    brain, csf = (entry[f"{name}_volume_change_percent"] or 0 for name in ("brain", "ventricle"))
    rate = entry.get("brain_volume_change_percent_per_year")
    yearly = "" if rate is None else f" ({rate:+.2f}% a year)"
    return f"brain {brain:+.2f}%{yearly}, ventricles {csf:+.1f}%"


def _add_timing(summary: dict[str, Any], timing: Timing) -> None:
    """Give a later visit's entry, and its row of `change.tsv`, the interval and yearly rates."""
    entry, rates = summary[CHANGE], dict[str, float | None]()
    if (years := timing.years) is not None:
        rates["interval_years"] = round(years, 4)
        for name in ("brain_volume_change_percent", "ventricle_volume_change_percent"):
            has_rate = entry[name] is not None and years > SHORTEST_YEARS
            rates[f"{name}_per_year"] = round(entry[name] / years, 4) if has_rate else None
    entry |= rates | {"ordered_by": timing.ordered_by}
    entry["warnings"] = [*entry["warnings"], *timing.warnings]
    summary["tables"][CHANGE] |= rates
    summary["warnings"].extend(timing.warnings)


def listed_changes(summaries: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The entries of those summaries, by their folders' names, that are a later visit's."""
    return [{"to": name, **each[CHANGE]} for name, each in summaries.items() if CHANGE in each]


def is_change_file(path: Path) -> bool:
    return re.match(rb'{\s*"format_version": \d+,\s*"changes"', path.read_bytes()) is not None


def changes_json(changes: Sequence[Mapping[str, Any]]) -> str:
    warnings = [f"{entry['to']}: {warning}" for entry in changes for warning in entry["warnings"]]
    content = {
        "format_version": RESULT_FORMAT,
        "changes": changes,
        "warnings": warnings,
        "version": VERSION,
    }
    return json.dumps(content, indent=2) + "\n"


class LongitudinalResult:
    """What `longitudinal` returns.

    Attributes:
        results: Each visit's `Result`, earliest first.
        names: The names of their folders, taken from their files.
        changes: One entry per later visit against the first, as in `change.json`.
        warnings: Why those changes may be unreliable.
    """

    def __init__(self, results: Sequence[Result], timings: Sequence[Timing | None] = ()) -> None:
        self.results = list(results)
        self.names = name_scans([result.source for result in results])
        for result in results[1:]:
            result.summary[CHANGE] |= {"person": None, "from": self.names[0]}
            result.summary["notes"].extend(result.summary[CHANGE].get("notes", ()))
        for result, timing in zip(results[1:], timings[1:], strict=False):
            if timing is not None:
                _add_timing(result.summary, timing)
        for result in results[1:]:
            errors = change_errors(results[0].summary, result.summary)
            result.summary[CHANGE][STANDARD_ERRORS] = errors
        summaries = {name: r.summary for name, r in zip(self.names, results, strict=True)}
        self.changes = listed_changes(summaries)
        self.warnings = [warning for entry in self.changes for warning in entry["warnings"]]

    def save(
        self,
        folder: str | Path,
        *,
        report: bool = True,
        overwrite: bool = False,
        images: bool = True,
        discard_edits: bool = False,
    ) -> None:
        """Write a folder per visit, and then `change.json`."""
        ledger = Ledger(Path(folder), is_change_file)
        ledger.check([CHANGE_FILE])
        options = {"report": report, "overwrite": overwrite, "images": images}
        for name, result in zip(self.names, self.results, strict=True):
            result.save(Path(folder, name), **options, discard_edits=discard_edits)
        ledger.write(CHANGE_FILE, changes_json(self.changes).encode())
