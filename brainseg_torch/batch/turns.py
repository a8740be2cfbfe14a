"""Let runs that end together share one rebuilding of the cohort's files.

Each run leaves a ticket. Whoever gets the lock rebuilds for all the tickets that were there when it
began, and answers them. So a run waits for two rebuildings at most, however many others wait.
"""

import hashlib
import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

POLLING_SECONDS = 0.2


def _rebuild_for_all(tickets: list[Path], rebuild: Callable[[], Any]) -> Any:
    answer = rebuild()
    for ticket in tickets:
        # Its owner may have left, and then it must not appear again.
        with suppress(FileNotFoundError), ticket.open("r+") as file:
            json.dump(answer, file)
            file.close()
            ticket.rename(ticket.with_suffix(".answer"))
    return answer


def in_turn(folder: Path, kind: object, rebuild: Callable[[], Any]) -> Any:
    """What a `rebuild` of this `kind` returns that began after this call, in any process.

    It must return what JSON can hold. If it fails, the next run that waits tries its own.
    """
    group = f".turn-{hashlib.sha256(repr(kind).encode()).hexdigest()[:16]}"
    (ticket := folder / f"{group}-{uuid.uuid4().hex}.ticket").touch()
    answer = ticket.with_suffix(".answer")
    try:
        while not answer.exists():
            with suppress(Timeout), FileLock(folder / ".turn.lock", timeout=POLLING_SECONDS):
                if not answer.exists():
                    return _rebuild_for_all(list(folder.glob(f"{group}-*.ticket")), rebuild)
        return json.loads(answer.read_bytes())
    finally:
        ticket.unlink(missing_ok=True)
        answer.unlink(missing_ok=True)
