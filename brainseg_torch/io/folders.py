"""Result folders, which appear whole or not at all, even with several runs at work."""

import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from os.path import lexists
from pathlib import Path

from filelock import FileLock, Timeout

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.threads import with_threads
from brainseg_torch.io.atomic import write_durably
from brainseg_torch.io.ledger import ForeignFileError
from brainseg_torch.io.subjects import Subject, folder_name
from brainseg_torch.io.summaries import EDITS, SUMMARY, own_files, read_summary

RESULT_FORMAT = 1


def under_stored_names(subjects: Sequence[Subject], out: Path) -> list[Subject]:
    """Keep the names of existing results, even those that `folder_name` would now change.

    Earlier releases allowed names that Windows refuses.
    """
    names = sorted(path.name for path in out.glob("[!.]*"))
    stored = {folder_name(n): n for n in names if folder_name(n) != n and read_summary(out / n)}
    return [
        each if (out / each.name).exists() else replace(each, name=stored.get(each.name, each.name))
        for each in subjects
    ]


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

    Other files in the folder are kept. Raises FileExistsError if it already holds a result, or if
    one of those others has the name of a new file.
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


def check_names(folder: Path, names: Sequence[str]) -> None:
    """Refuse to write files whose names are taken by any that we did not write."""
    own = own_files(folder, names)
    for name in names:
        # The second look is for a result that another run has just finished.
        if name not in own and lexists(folder / name) and name not in own_files(folder, names):
            raise ForeignFileError(folder / name)


def _publish(new: Path, folder: Path, names: list[str], overwrite: bool) -> None:
    nested = {name.partition("/")[0] for name in own_files(folder, names) if "/" in name}
    present = [
        path.relative_to(folder).as_posix()
        for entry in folder.glob("*")
        for path in (entry.iterdir() if entry.name in nested and entry.is_dir() else [entry])
    ]
    check_names(folder, names)
    ours = sorted(own_files(folder, names).intersection(present))
    if ours and not overwrite:
        raise FileExistsError(f"{folder} already holds {ours[0]}. Overwrite it, or choose another.")
    if len(ours) < len(present) or folder == Path.cwd():
        # The folder holds the user's files too, so files are moved one by one. The summary goes
        # last, since it marks a result as finished. The edits go first, so that no kill loses them.
        def move(name: str) -> None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).replace(folder / name)

        edits = {name for name in names if name.startswith(f"{EDITS}/")}
        if SUMMARY in ours:
            (folder / SUMMARY).unlink()
        for name in edits:
            move(name)
        for name in {*ours} - {SUMMARY, *edits}:
            (folder / name).unlink()
        for name in sorted({*names} - edits, key=lambda name: name == SUMMARY):
            move(name)
        for name in nested:
            with suppress(OSError):  # It is removed only if it is empty.
                (folder / name).rmdir()
        return
    if ours:
        (new.parent / "old").mkdir()
        folder.rename(new.parent / "old" / folder.name)
    with suppress(OSError):
        folder.rmdir()  # Windows does not rename onto an empty folder.
    try:
        new.replace(folder)
    except OSError:
        if read_summary(folder) is None:
            raise
        raise FileExistsError(f"Another run has just finished {folder}.") from None


def would_replace(folder: Path, path: Path, names: Iterable[str]) -> bool:
    """Whether writing a result with these files into `folder` would replace or delete `path`."""
    path, folder = path.resolve(), folder.resolve()
    if not path.is_relative_to(folder):
        return False
    return path.relative_to(folder).as_posix() in {*names, *own_files(folder)}
