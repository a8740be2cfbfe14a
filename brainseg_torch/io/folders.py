"""Result folders, which appear whole or not at all, even with several runs at work."""

import json
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.atomic import write_durably

SUMMARY = "summary.json"
RESULT_FORMAT = 1
_OURS = re.compile(
    r"(labels|mask|(prob|pve)_.+|(corrected|bias)\d*)\.nii\.gz"
    r"|summary\.json|report\.html|thumbnail\.jpg|labels\.txt"
)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """A finished result's summary, or None if the folder holds no result."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and "volumes_ml" in summary else None


def _restore_or_drop(work: Path) -> None:
    """End a write. A result that was set aside goes back, unless its successor is in place."""
    for old in (work / "old").glob("*"):
        if not (work.parent / old.name).exists():
            old.rename(work.parent / old.name)
    shutil.rmtree(work, ignore_errors=True)


def sweep(out: Path) -> None:
    """Clear away what killed runs left. A live run holds its lock, and is left alone."""
    for lock in out.glob(".partial-*/lock"):
        if not (lock.parent / "new").exists() and not (lock.parent / "old").exists():
            continue  # Its owner has not taken the lock yet.
        try:
            with FileLock(lock, timeout=0):
                _restore_or_drop(lock.parent)
        except (Timeout, OSError):
            continue


def write_folder(
    folder: Path, files: Mapping[str, Callable[[], bytes]], *, overwrite: bool, threads: int = 2
) -> None:
    """Make every file beside the folder, then rename them into place in one step.

    Files that are not a result's stay in the folder. FileExistsError means a result is there.
    """
    folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, so it cannot hold a result.")
    work = folder.parent / f".partial-{uuid.uuid4().hex}"
    work.mkdir(parents=True)
    try:
        with FileLock(work / "lock"):
            new = work / "new"
            new.mkdir()
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda name: write_durably(new / name, files[name]()), files))
            _publish(new, folder, overwrite)
    finally:
        _restore_or_drop(work)


def _publish(new: Path, folder: Path, overwrite: bool) -> None:
    present = [path.name for path in folder.glob("*")]
    ours = [name for name in present if _OURS.fullmatch(name)]
    if ours and not overwrite:
        raise FileExistsError(f"{folder} already holds {ours[0]}. Overwrite it, or choose another.")
    if len(ours) < len(present) or folder == Path.cwd():
        # The folder is also someone's own, so it stays. The summary marks a result as finished.
        for name in sorted(ours, key=lambda name: name != SUMMARY):
            (folder / name).unlink()
        for path in sorted(new.iterdir(), key=lambda path: path.name == SUMMARY):
            path.replace(folder / path.name)
        return
    if ours:
        (new.parent / "old").mkdir()
        folder.rename(new.parent / "old" / folder.name)
    try:
        new.replace(folder)
    except OSError:
        if read_summary(folder) is None:
            raise
        raise FileExistsError(f"Another run has just finished {folder}.") from None


def would_replace(folder: Path, path: Path) -> bool:
    """Whether writing a result into `folder` would replace the file `path`."""
    path = path.resolve()
    return path.parent == folder.resolve() and bool(_OURS.fullmatch(path.name))
