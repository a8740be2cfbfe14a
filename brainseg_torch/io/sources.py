"""The files of a study, in a folder or an archive. An archive is read in place, never unpacked."""

import gzip
import io
import os
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO

from brainseg_torch.core.errors import InputError

MAX_STUDY_BYTES, MAX_FILE_BYTES, MAX_FILES = 4 << 30, 1 << 30, 100_000
TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
PREAMBLE = 132


@dataclass(frozen=True)
class File:
    """One file of a study. `order` is its place there, in which an archive reads fastest."""

    order: int
    name: str
    raw: Callable[[], IO[bytes]]

    @contextmanager
    def open(self) -> Iterator[IO[bytes] | None]:
        """Its content, gzipped or not, or None if it does not begin like DICOM."""
        with self.raw() as stream:
            start = stream.read(PREAMBLE)
            if start.startswith(b"\x1f\x8b"):
                stream.seek(0)
                stream = gzip.GzipFile(fileobj=stream)  # type: ignore[assignment]
                start = stream.read(PREAMBLE)
            # Old archives leave out the preamble, and begin with a tag of group 2 or 8.
            if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):
                yield None
            elif type(stream) is io.BufferedReader:
                stream.seek(0)
                yield stream
            else:  # A parser steps back, which would start the decompression again.
                rest = stream.read(MAX_FILE_BYTES)
                if stream.read(1):
                    raise InputError(f"holds a file of over {MAX_FILE_BYTES >> 30} GB, the limit.")
                yield io.BytesIO(start + rest)


def opener(path: Path) -> Callable[[], IO[bytes]]:
    return lambda: path.open("rb")


def study_root(path: Path) -> Path:
    """A disc's index stands for its folder."""
    return path.parent if path.name.upper() == "DICOMDIR" and path.is_file() else path


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".zip", *TAR_SUFFIXES))


def files_below(folder: Path, skip: Path | None = None) -> Iterator[Path]:
    """Every file at any depth, in a fixed order. A folder that links lead to is entered once."""
    seen = {skip.resolve()} - {folder.resolve()} if skip else set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        yield from filter(Path.is_file, (Path(parent, name) for name in sorted(names)))


def _listed(entries: Iterable[tuple[str, int, Callable[[], IO[bytes]]]]) -> list[File]:
    files, total = list[File](), 0
    for name, size, raw in entries:
        place = PureWindowsPath(name)  # It knows both kinds of slash, and drives.
        if size >= 0 and (place.anchor or ".." in place.parts):
            raise InputError("holds a path that leaves its folder, so it was not opened.")
        if (total := total + size) > MAX_STUDY_BYTES:
            raise InputError(
                f"unpacks to over {MAX_STUDY_BYTES >> 30} GB, the limit for an archive. "
                "Unpack it, and pass the folder."
            )
        if len(files) == MAX_FILES:
            raise InputError(f"holds over {MAX_FILES:,} files, the limit. Pass one study.")
        files.append(File(len(files), place.name, raw))
    return files


@contextmanager
def study_files(path: Path) -> Iterator[list[File]]:
    """The files of a folder or an archive, or the one file that the path names."""
    if path.is_dir() or not is_archive(path):
        found = files_below(path) if path.is_dir() else [path]
        yield _listed((file.name, -1, opener(file)) for file in found)
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if any(member.flag_bits & 1 for member in members):
                raise InputError("needs a password. Unpack it, and pass the folder.")
            yield _listed((m.filename, m.file_size, partial(archive.open, m)) for m in members)
    else:
        with tarfile.open(path) as tar:

            def content(member: tarfile.TarInfo) -> IO[bytes]:
                stream = tar.extractfile(member) if member.isfile() else None
                return stream or io.BytesIO()

            yield _listed((m.name, m.size, partial(content, m)) for m in tar)
