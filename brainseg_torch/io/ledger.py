"""A record of the files that we wrote into a folder, so that no other is replaced or deleted."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from brainseg_torch.io.atomic import replace_file, replace_files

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

    def __init__(self, folder: Path, is_earlier: Callable[[Path], bool] = lambda _: False) -> None:
        self.folder, self._is_earlier, self.digests = folder, is_earlier, dict[str, list[str]]()
        with suppress(OSError, ValueError, TypeError):
            self.digests = dict(json.loads((folder / RECORD).read_bytes()))

    def _own_digest(self, name: str) -> str | None:
        if not (path := self.folder / name).is_file():
            return None
        if name not in self.digests:
            return _digest(path.read_bytes()) if self._is_earlier(path) else None
        return found if (found := _digest(path.read_bytes())) in self.digests[name] else None

    def owns(self, name: str) -> bool:
        return self._own_digest(name) is not None

    def is_foreign(self, name: str) -> bool:
        return os.path.lexists(self.folder / name) and not self.owns(name)

    def check(self, names: Iterable[str]) -> None:
        for name in filter(self.is_foreign, names):
            raise ForeignFileError(self.folder / name)

    def adopt(self, names: Iterable[str]) -> None:
        """Record those of an earlier release, while the results still show that they are ours."""
        for name in names:
            if name not in self.digests and (digest := self._own_digest(name)):
                self.digests[name] = [digest]
        self._save()

    def write(self, name: str, content: bytes) -> None:
        self.write_all({name: content})

    def write_all(self, files: Mapping[str, bytes], *, skips_foreign: bool = False) -> list[str]:
        """Write those that have changed. Returns the names that were skipped as foreign."""
        before = {name: self._own_digest(name) for name in files}
        foreign = [n for n in files if not before[n] and os.path.lexists(self.folder / n)]
        if foreign and not skips_foreign:
            raise ForeignFileError(self.folder / foreign[0])
        after = {name: _digest(content) for name, content in files.items() if name not in foreign}
        for name, digest in after.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            # Both versions are on record, whichever of them a kill leaves behind.
            self.digests[name] = [*filter(None, [before[name]]), digest]
        self._save()
        replace_files({self.folder / n: files[n] for n in after if after[n] != before[n]})
        self.digests |= {name: [digest] for name, digest in after.items()}
        self._save()
        return foreign

    def remove(self, name: str) -> None:
        is_within = not Path(name).anchor and ".." not in Path(name).parts
        if is_within and self.owns(name):
            (self.folder / name).unlink()
        if self.digests.pop(name, None):
            self._save()

    def _save(self) -> None:
        replace_file(self.folder / RECORD, json.dumps(self.digests, indent=2).encode())
