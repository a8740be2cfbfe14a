"""An index of a folder's results, so that a run reads only the summaries that have changed.

It is a cache of lines of JSON, and may be deleted. The first line has its format, and what results
have in common. Each other has a result's name, the state of its file, and its abridged summary.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import from_json

from brainseg_torch.core.names import VERSION
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.summaries import SUMMARY, read_summary
from brainseg_torch.qc.limits import LIMITS
from brainseg_torch.report.abridged import ABRIDGED_FORMAT, Abridged, abridge

INDEX = ".index.jsonl"


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


FORMAT = _digest([VERSION, ABRIDGED_FORMAT, LIMITS])


class _Entry(NamedTuple):
    state: list[int]
    common: str
    summary: Abridged
    line: bytes


def _load(path: Path) -> tuple[dict[str, Any], dict[str, _Entry]]:
    try:
        with path.open("rb") as file:
            header, entries = json.loads(file.readline()), {}
            for line in file if header["format"] == FORMAT else ():
                name, state, common, summary = from_json(line, cache_strings="keys")
                summary["common"] = header["commons"][common]
                entries[name] = _Entry(state, common, summary, line.rstrip())
        return (header["commons"] if entries else {}), entries
    except (OSError, ValueError, TypeError, KeyError):
        return {}, {}


def _state(path: str) -> list[int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return [found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns]


def _entry(folder: Path, state: list[int], commons: dict[str, Any]) -> _Entry | None:
    if (whole := read_summary(folder)) is None:
        return None
    summary = abridge(whole)
    key = _digest(common := summary.pop("common"))
    line = json.dumps([folder.name, state, key, summary], separators=(",", ":")).encode()
    return _Entry(state, key, summary | {"common": commons.setdefault(key, common)}, line)


def _store(
    path: Path, before: dict[str, _Entry], entries: dict[str, _Entry], commons: dict[str, Any]
) -> None:
    """New results are appended. If a kill tears a line, the next run reads them all again."""
    used, had = ({entry.common for entry in each.values()} for each in (entries, before))
    if used != had or any(entries.get(name) is not entry for name, entry in before.items()):
        header = json.dumps({"format": FORMAT, "commons": {key: commons[key] for key in used}})
        replace_file(path, b"\n".join([header.encode(), *(e.line for e in entries.values())]))
    elif added := [b"\n" + entry.line for name, entry in entries.items() if name not in before]:
        with path.open("ab") as file:
            file.writelines(added)


def read_results(results: Path) -> tuple[dict[str, Abridged], list[Path]]:
    """The abridged summaries by name, and the folder's other entries. The index is kept current."""
    (commons, before), entries, others = _load(results / INDEX), {}, []
    for name in sorted(name for name in os.listdir(results) if not name.startswith(".")):
        # The state is taken first, so that a summary that changes meanwhile is read again.
        state, entry = _state(f"{results}/{name}/{SUMMARY}"), before.get(name)
        if entry is None or entry.state != state:
            entry = _entry(results / name, state, commons) if state else None
        if entry is None:
            others.append(results / name)
        else:
            entries[name] = entry
    _store(results / INDEX, before, entries, commons)
    return {name: entry.summary for name, entry in entries.items()}, others
