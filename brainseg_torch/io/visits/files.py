"""When scans were taken, by BIDS's tables, by their sidecars or by DICOM's tags."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from brainseg_torch.io.cells import is_missing
from brainseg_torch.io.formats import scan_date
from brainseg_torch.io.sheets import read_records
from brainseg_torch.io.subjects import without_extensions
from brainseg_torch.io.text import read_json
from brainseg_torch.io.visits.clocks import Clock, Row, column_clocks


def described_by(sidecars: Iterable[Path]) -> dict[str, Any]:
    """What JSON files say of a table's columns. A later file overrides an earlier one."""
    return {k: v for path in sidecars if path.is_file() for k, v in read_json(path).items()}


def _bids_rows(scans: Sequence[Path]) -> tuple[list[Row], list[Row], dict[str, Any]]:
    """Each scan's rows in `sessions.tsv` and in `scans.tsv`, and what describes the former."""
    read, sessions, listed, described = cache(read_records), list[Row](), list[Row](), {}
    for scan in scans:
        session = scan.absolute().parent.parent
        participant, labels = session.parent, (session.name, session.name.removeprefix("ses-"))
        table = participant / f"{participant.name}_sessions.tsv"
        sessions.append(next((row for row in read(table) if row.get("session_id") in labels), {}))
        if sessions[-1]:
            shared = (participant.parent / f"{name}.json" for name in ("participants", "sessions"))
            described = described_by([*shared, table.with_suffix(".json")])
        rows = read(session / f"{participant.name}_{session.name}_scans.tsv")
        dated = [row for row in rows if not is_missing(row.get("acq_time", ""))]
        own = (row for row in dated if row.get("filename", "").endswith(scan.name))
        # Any scan of the session gives its date.
        listed.append(next(own, dated[0] if dated else {}))
    return sessions, listed, described


def _own_date(scan: Path, series: str | None) -> str:
    with suppress(OSError, ValueError, TypeError, KeyError):
        if date := scan_date(scan, series):
            return date
        sidecar = scan.with_name(f"{without_extensions(scan.name)}.json")
        return str(read_json(sidecar)["AcquisitionDateTime"])
    return ""  # A scan that cannot be read is reported when its turn comes.


def file_clocks(scans: Sequence[Path], series: Sequence[str | None]) -> list[Clock]:
    """The times in one person's DICOM headers, sidecars and BIDS tables."""
    sessions, listed, described = _bids_rows(scans)
    merged = [
        row if is_missing(session.get("acq_time", "")) else session
        for session, row in zip(sessions, listed, strict=True)
    ]

    def acquired(rows: Sequence[Row], place: str) -> list[Clock]:
        return column_clocks([{"acq_time": row.get("acq_time", "")} for row in rows], place)

    dated = column_clocks([{"date": cell} for cell in map(_own_date, scans, series)], "")
    return [
        *acquired(listed, "scans.tsv"),
        *column_clocks(sessions, "sessions.tsv", described),
        *acquired(merged, "sessions.tsv and scans.tsv"),
        *(replace(clock, source="the dates in their headers") for clock in dated),
    ]
