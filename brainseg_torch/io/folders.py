"""Result folders, which appear whole or not at all, even with several runs at work."""

import json
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.threads import with_threads
from brainseg_torch.io.atomic import write_durably
from brainseg_torch.io.subjects import Subject, folder_name

SUMMARY = "summary.json"
RESULT_FORMAT = 1
MEASURE_FILES = "measure_files"  # The summary's key for the files that measures added.
NO_IMAGES = "no_images"  # The summary's key for a result that was written without images.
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


def under_stored_names(subjects: Sequence[Subject], out: Path) -> list[Subject]:
    """Keep the names of existing results, even those that `folder_name` would now change.

    Earlier releases allowed names that Windows refuses.
    """
    folders = [path for path in sorted(out.glob("*")) if folder_name(path.name) != path.name]
    stored = {
        folder_name(path.name): path.name
        for path in folders
        if not path.name.startswith(".") and read_summary(path)
    }
    return [
        each if (out / each.name).exists() else replace(each, name=stored.get(each.name, each.name))
        for each in subjects
    ]


def has_images(summary: Mapping[str, Any]) -> bool:
    return not summary.get(NO_IMAGES)


def _restore_or_drop(work: Path) -> None:
    """Clean up after a write. An old result that was moved aside is restored, unless replaced."""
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

    Other files in the folder are kept. Raises FileExistsError if it already holds a result.
    """
    folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, so it cannot hold a result.")
    work = folder.parent / f".partial-{uuid.uuid4().hex}"
    work.mkdir(parents=True)
    try:
        with FileLock(work / "lock"):
            new = work / "new"
            for name in files:
                (new / name).parent.mkdir(parents=True, exist_ok=True)

            def write(name: str) -> None:
                with with_threads(1):  # The files are shared out, and not their voxels.
                    write_durably(new / name, files[name]())

            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(write, files))
            _publish(new, folder, list(files), overwrite)
    finally:
        _restore_or_drop(work)


def _listed(folder: Path, names: Iterable[str]) -> set[str]:
    """The files that the folder's summary lists as added by measures, and `names`."""
    return {*(read_summary(folder) or {}).get(MEASURE_FILES, ()), *names}


def _publish(new: Path, folder: Path, names: list[str], overwrite: bool) -> None:
    listed = _listed(folder, names)
    nested = {name.partition("/")[0] for name in listed if "/" in name}
    present = [
        path.relative_to(folder).as_posix()
        for entry in folder.glob("*")
        for path in (entry.iterdir() if entry.name in nested and entry.is_dir() else [entry])
    ]
    ours = [name for name in present if name in listed or _OURS.fullmatch(name)]
    if ours and not overwrite:
        raise FileExistsError(f"{folder} already holds {ours[0]}. Overwrite it, or choose another.")
    if len(ours) < len(present) or folder == Path.cwd():
        # The folder holds the user's files too, so files are moved one by one. The summary goes
        # last, since it marks a result as finished.
        for name in sorted(ours, key=lambda name: name != SUMMARY):
            (folder / name).unlink()
        for name in sorted(names, key=lambda name: name == SUMMARY):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).replace(folder / name)
        for name in nested:
            with suppress(OSError):  # It is removed only if it is empty.
                (folder / name).rmdir()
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


def would_replace(folder: Path, path: Path, names: Iterable[str] = ()) -> bool:
    """Whether writing a result, with these further files, into `folder` would replace `path`."""
    path, folder = path.resolve(), folder.resolve()
    if not path.is_relative_to(folder):
        return False
    name = path.relative_to(folder).as_posix()
    return bool(_OURS.fullmatch(name)) or name in _listed(folder, names)
