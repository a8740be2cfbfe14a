"""Hashes of a subject's inputs, which show whether a stored result is still theirs."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from brainseg_torch.io.formats import open_image, stored_volumes
from brainseg_torch.io.images import explaining
from brainseg_torch.io.sources import files_below, study_root
from brainseg_torch.io.subjects import Subject

_TWINS = {".hdr": ".img", ".img": ".hdr", ".mhd": ".raw", ".nhdr": ".raw"}
_DETACHED = (".hdr", ".img", ".hdr.gz", ".img.gz", ".hdr.bz2", ".img.bz2", ".mhd", ".nhdr")


def file_digest(path: Path, out: Path | None = None) -> str:
    """A hash of a file (of both, for a header and image pair), or of a folder except `out`."""
    path = study_root(path)
    twin = [path.with_suffix(_TWINS[path.suffix])] if path.suffix in _TWINS else []
    hasher = hashlib.sha256()
    for file in files_below(path, out) if path.is_dir() else [path, *twin]:
        if file.is_file():
            with file.open("rb") as stream:
                hasher.update(hashlib.file_digest(stream, "sha256").digest())
    return hasher.hexdigest()


def input_digest(visits: Sequence[Subject], out: Path) -> str:
    parts = []
    for visit in visits:
        files = [*visit.images, *visit.echoes, visit.mask, visit.lesion]
        parts += [file_digest(path, out) if path else "" for path in files]
        parts += [visit.series] if visit.series else []
        years = visit.timing and visit.timing.years
        parts += [f"{years:.4f}"] if years else []
    return hashlib.sha256("/".join(parts).encode()).hexdigest()


def detached_digest(paths: Iterable[Path]) -> str | None:
    """A hash of the voxels of any detached headers, which may name any file, or several."""
    headers = [path for path in paths if path.name.lower().endswith(_DETACHED) and path.is_file()]
    hasher = hashlib.sha256()
    for path in headers:
        with explaining(str(path)):
            image = open_image(path).image
            hasher.update(image.affine.tobytes())
            for volume in stored_volumes(image, path):
                hasher.update(volume.tobytes("F"))
    return hasher.hexdigest() if headers else None


def session_digest(subject: str, session: str) -> str:
    """A hash, since a session may be called by its date."""
    label = session.casefold().removeprefix("ses-").removesuffix(".0").lstrip("0")
    return hashlib.sha256(f"{subject}/{label}".encode(errors="replace")).hexdigest()[:16]
