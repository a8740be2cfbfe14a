"""The files of a study, in a folder or an archive. An archive is read in place, never unpacked."""

import bz2
import copy
import gzip
import io
import lzma
import os
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.limits import CHUNK, Capped

MAX_STUDY_BYTES, MAX_FILES = 4 << 30, 100_000
TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
PREAMBLE = 132
UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class File:
    """One file of a study. An archive is read fastest in the files' `order`."""

    order: int
    name: str
    raw: Opener

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Its content, gzipped or not."""
        with self.raw() as stream:
            is_gzipped = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if is_gzipped else stream  # type: ignore[misc]

    def is_dicom(self) -> bool:
        with self.open() as stream:
            return begins_like_dicom(stream.read(PREAMBLE))


def begins_like_dicom(start: bytes) -> bool:
    """Whether a file starts as DICOM. Old files lack the preamble, and start with group 2 or 8."""
    return start[128:] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00")


def opener(path: Path) -> Opener:
    return lambda: path.open("rb")


def study_root(path: Path) -> Path:
    """The study's folder, if the path names its DICOMDIR."""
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


def _listed(entries: Iterable[tuple[str, int, Opener]]) -> list[File]:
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
def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[Any]:
    """Open a member with bounded memory. zipfile decompresses bzip2 and LZMA without a limit."""
    is_bzip2 = member.compress_type == zipfile.ZIP_BZIP2
    if is_bzip2:  # A few bytes can expand to a gigabyte, so `bz2` reads it, and checks it.
        member = copy.copy(member)
        member.compress_type, member.file_size = zipfile.ZIP_STORED, member.compress_size
        member.CRC = None  # type: ignore[assignment]
    with archive.open(member) as stream:
        if member.compress_type == zipfile.ZIP_LZMA:
            yield Capped(stream, stream.MIN_READ_SIZE)  # type: ignore[attr-defined]
        else:
            yield bz2.BZ2File(stream) if is_bzip2 else stream


@contextmanager
def _open_tar(path: Path) -> Iterator[tarfile.TarFile]:
    """Open a tar file with capped reads. tarfile would read a header of any claimed length."""
    with path.open("rb") as file:
        unpack = UNPACKERS.get(file.peek()[:3], lambda stream: stream)
        capped: Any = Capped(unpack(file), 2 * CHUNK)
        with tarfile.open(fileobj=capped, mode="r:") as tar:
            yield tar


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
            yield _listed((m.filename, m.file_size, partial(_member, archive, m)) for m in members)
    else:
        with _open_tar(path) as tar:

            def content(member: tarfile.TarInfo) -> IO[bytes]:
                stream = tar.extractfile(member) if member.isfile() else None
                return stream or io.BytesIO()

            yield _listed((m.name, m.size, partial(content, m)) for m in tar)
