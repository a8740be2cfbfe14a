"""What each column of a cohort's table is for."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from brainseg_torch.core.errors import SettingsError

# The column names for each role, the most certain first, normalised as by `plain`.
SUBJECT = (
    *("subject", "subjectid", "participantid", "participant", "subjid", "subid", "subj", "sub"),
    *("patientid", "caseid", "id"),
)
SESSION = ("session", "sessionid", "ses", "visit", "timepoint")
PERSON = ("person",)
AGE = "alter|edad|eta|idade|leeftijd|wiek|возраст|年[龄齢]"  # A pattern, for other languages.
FILES = {
    "image": ("image", "scan", "img", "mri", "anat", "nifti", "dicom", "input", ""),
    "mask": ("mask", "brainmask", "maskbrain"),
    "lesion": ("lesion", "lesions", "lesionmask", "lesionroi", "masklesion"),
    "label": ("label", "labels", "labelmap", "seg", "segmentation", "truth", "groundtruth"),
}
CONTRASTS = ("t1", "t1w", "mprage", "t2", "t2w", "pd", "pdw", "flair", "t2flair")
_OF_A_FILE = re.compile(r"(image|img|scan|nifti|nii)?(file)?(path|file|filename|dir|folder)?$")
_NUMBERED = re.compile(r"image\d+")


@dataclass(frozen=True)
class Columns:
    """Column indices by role.

    `carried` columns are copied to the cohort's tables. `unused` are those among them that seem to
    name files.
    """

    images: list[int]
    mask: int | None
    lesion: int | None
    label: int | None
    subject: int | None
    session: int | None
    series: int | None
    carried: list[int]
    unused: list[int]


def plain(name: str) -> str:
    return re.sub(r"[\s_#.-]", "", name).lower()


def _stem(name: str) -> str | None:
    """A column's name without words that only mean "file": `mask_path` gives `mask`."""
    if not (name := plain(name)):
        return None
    bare = re.sub("(path|file|filename)$", "", name)
    return bare if re.fullmatch(r"image\d*", bare) else _OF_A_FILE.sub("", name, count=1)


def names_an_image(name: str) -> bool:
    return _stem(name) in (*FILES["image"], *CONTRASTS, "image1")


def _check(header: Sequence[str], stray: Sequence[int], free: Sequence[str], path: Path) -> None:
    for name, count in Counter(map(plain, header)).items():
        if count > 1 and (name in (*FILES, "subject") or _NUMBERED.fullmatch(name)):
            raise SettingsError(f"{path} has the column '{name}' twice.")
    for index in stray:  # Silently ignoring a column such as 'masks' would give a wrong result.
        for close in difflib.get_close_matches(plain(header[index]), free, 1, 0.75):
            raise SettingsError(
                f"{path} has a column '{header[index]}'. Rename it, to '{close}' if meant."
            )


def assign_columns(header: Sequence[str], has_files: Callable[[int], bool], path: Path) -> Columns:
    """Give each column its role.

    A column such as `T1` or `lesion` may be a covariate, so it is taken for images only if its
    cells name files.
    """
    names = [plain(name) for name in header]
    is_ours = [name in ("image", "mask") or _NUMBERED.fullmatch(name) for name in names]
    stems = [_stem(name) if is_ours[i] or has_files(i) else None for i, name in enumerate(names)]

    def first(wanted: Sequence[str], among: Sequence[str | None]) -> int | None:
        found = [i for name in wanted for i, each in enumerate(among) if each == name]
        return min(found, key=lambda i: names[i] != wanted[0], default=None)

    image, mask, lesion, label = (first(wanted, stems) for wanted in FILES.values())
    numbered = sorted((int(s[5:]), i) for i, s in enumerate(stems) if s and _NUMBERED.fullmatch(s))
    contrasts = [i for name in CONTRASTS for i, stem in enumerate(stems) if stem == name]
    further = [index for _, index in numbered]
    images = [*contrasts, *further] if image is None else [image, *further, *contrasts]
    if not images:
        raise SettingsError(f"{path} has no column named 'image'.")
    subject = first(SUBJECT, names)
    taken = {*images, mask, lesion, label, subject}
    carried = [index for index, name in enumerate(names) if name and index not in taken]
    unused = [index for index in carried if has_files(index)]
    free = [role for role, i in (("mask", mask), ("lesion", lesion), ("label", label)) if i is None]
    _check(header, unused, free, path)
    session, series = first(SESSION, names), first(["series"], names)
    return Columns(images, mask, lesion, label, subject, session, series, carried, unused)
