"""A record of the files that we wrote into a folder, so that no other is replaced or deleted."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from brainseg_torch.io.atomic import replace_file

RECORD = ".written.json"


class ForeignFileError(FileExistsError):
    """A file that is not ours has the name of an output."""

    def __init__(self, path: object) -> None:
        super().__init__(path)

    def __str__(self) -> str:
        return (
            f"{self.args[0]} would be replaced, but brainseg did not write it as it is. "
            "Move it, or choose another output folder."
        )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Ledger:
    """A file is ours for as long as it holds what we wrote.

    Args:
        folder: Where the files and their record lie.
        is_earlier: Whether a file without a record is what an earlier release would have written.
    """

    def __init__(self, folder: Path, is_earlier: Callable[[Path], bool]) -> None:
        self.folder, self._is_earlier, self.digests = folder, is_earlier, dict[str, list[str]]()
        with suppress(OSError, ValueError, TypeError):
            self.digests = dict(json.loads((folder / RECORD).read_bytes()))

    def owns(self, name: str) -> bool:
        if not (path := self.folder / name).is_file():
            return False
        if name not in self.digests:
            return self._is_earlier(path)
        return _digest(path.read_bytes()) in self.digests[name]

    def is_foreign(self, name: str) -> bool:
        return os.path.lexists(self.folder / name) and not self.owns(name)

    def check(self, names: Iterable[str]) -> None:
        for name in filter(self.is_foreign, names):
            raise ForeignFileError(self.folder / name)

    def adopt(self, names: Iterable[str]) -> None:
        """Record those that are ours, while the results still show it."""
        for name in filter(self.owns, names):
            self.digests[name] = [_digest((self.folder / name).read_bytes())]
        self._save()

    def write(self, name: str, content: bytes) -> None:
        self.check([name])
        path = self.folder / name
        # Both versions are on record, whichever of them a kill leaves behind.
        before = [_digest(path.read_bytes())] if path.exists() else []
        self.digests[name] = [*before, _digest(content)]
        self._save()
        replace_file(path, content)
        self.adopt([name])

    def remove(self, name: str) -> None:
        if Path(name).name == name and self.owns(name):
            (self.folder / name).unlink()
        if self.digests.pop(name, None):
            self._save()

    def _save(self) -> None:
        replace_file(self.folder / RECORD, json.dumps(self.digests, indent=2).encode())
