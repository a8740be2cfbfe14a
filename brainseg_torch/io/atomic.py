"""Atomic writes: a file appears complete or not at all."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path


def write_durably(path: Path, content: bytes) -> None:
    """Write a new file, and wait until the disk has it."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def replace_files(files: Mapping[Path, bytes]) -> None:
    """Write all under other names and then rename them, so that a failure keeps the old ones."""
    partials = {path: path.with_name(f".partial-{uuid.uuid4().hex}") for path in files}
    try:
        for path, partial in partials.items():
            write_durably(partial, files[path])
        for path, partial in partials.items():
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def replace_file(path: Path, content: bytes) -> None:
    replace_files({path: content})
