"""A subject's files, and the name of its folder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from brainseg_torch.io.sources import study_root

_EXTENSIONS = re.compile(
    r"(\.(nii|img|hdr|mg[hz]|mnc|nrrd|nhdr|mh[ad]|dcm|ima|zip|tar|tgz))?(\.gz|\.bz2|\.xz)?$", re.I
)
_RESERVED = re.compile(r".*\.tsv|index\.html|citation\.md|(failures|change)\.json", re.I)
# Windows keeps these for its devices, also before an extension.
_DEVICE = re.compile(r"^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])(?= *(\.|\Z))", re.I)


@dataclass(frozen=True)
class Timing:
    """A visit's `years` since the first and the person's age, if known, and the order's source."""

    years: float | None
    ordered_by: str
    warnings: tuple[str, ...] = ()
    age_years: float | None = None


@dataclass(frozen=True)
class Subject:
    """One head's files. `name` is safe as a folder's name.

    Attributes:
        series: Chooses the first image within a DICOM study.
        columns: The other cells of the subject's row in a table, by their titles.
        covariates: Those of them that may reach the outputs. Both are None without a table.
        person: Subjects that share one are visits that are segmented together, in their order.
        session: Its label in a table.
        other_names: What a table with more rows, or with fewer, would have called this scan.
        echoes: The first image's later echoes, where each has a file of its own.
        fault: Why it cannot be segmented, if that is known beforehand.
    """

    name: str
    images: tuple[Path, ...]
    mask: Path | None = None
    lesion: Path | None = None
    label: Path | None = None
    series: str | None = None
    columns: Mapping[str, str] | None = field(default=None, compare=False)
    covariates: Mapping[str, str] | None = field(default=None, compare=False)
    person: str | None = None
    timing: Timing | None = None
    session: str = field(default="", compare=False)
    other_names: tuple[str, ...] = field(default=(), compare=False)
    echoes: tuple[Path, ...] = ()
    fault: str | None = None

    def inputs(self) -> list[Path]:
        return [path for path in (*self.images, *self.echoes, self.mask, self.lesion) if path]


def folder_name(text: str) -> str:
    """A folder name that is valid on every operating system and stays inside its parent.

    It is not hidden, and is none of the cohort's own files.
    """
    name = re.sub(r"[/\\:\x00-\x1f\x7f]", "_", text).strip().lstrip(". ")
    name = name.encode(errors="replace")[:200].decode(errors="ignore") or "scan"
    name = _DEVICE.sub(r"\g<0>_", re.sub(r'[<>"|?*]|[. ]\Z', "_", name))
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def without_extensions(name: str) -> str:
    return _EXTENSIONS.sub("", name, count=1)


def _name_parts(path: Path) -> list[str]:
    path = study_root(path).absolute()
    return [*path.parent.parts[1:], without_extensions(path.name)]


def possible_names(scan: Path) -> tuple[str, ...]:
    """What `name_scans` may call a scan, depending on the others."""
    parts = _name_parts(scan)
    return tuple(folder_name("_".join(parts[start:])) for start in reversed(range(len(parts))))


def name_scans(paths: Sequence[Path], taken: Sequence[str] = ()) -> list[str]:
    """Each file's name without extensions. Equal names gain their folders' names, or a number."""
    parts = list(map(_name_parts, paths))
    groups: dict[str, list[list[str]]] = {}
    for each in parts:
        groups.setdefault(each[-1].casefold(), []).append(each)
    depths = {}
    for stem, group in groups.items():
        distinct = len({tuple(each) for each in group})
        depths[stem] = next(
            depth for depth in range(1, 1000) if len({tuple(e[-depth:]) for e in group}) == distinct
        )
    names, used = [], {name.casefold() for name in taken}
    for each in parts:
        name = base = folder_name("_".join(each[-depths[each[-1].casefold()] :]))
        copy = 1
        while name.casefold() in used:
            name = f"{base}_{(copy := copy + 1)}"
        used.add(name.casefold())
        names.append(name)
    return names


def by_person(subjects: Sequence[Subject]) -> list[list[Subject]]:
    """Each person's visits. A subject without a person stands alone."""
    groups: dict[object, list[Subject]] = {}
    for number, subject in enumerate(subjects):
        groups.setdefault(number if subject.person is None else subject.person, []).append(subject)
    return list(groups.values())
