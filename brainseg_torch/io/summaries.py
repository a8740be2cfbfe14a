"""A stored result's `summary.json`: whether it is whole, and which files belong to it."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Required

from pydantic import TypeAdapter
from typing_extensions import TypedDict

SUMMARY = "summary.json"
FILES = "files"  # The summary's key for every file that was written with it.
MEASURE_FILES = "measure_files"  # For those of them that measures added.
NO_IMAGES = "no_images"  # For a result that was written without images.
PAGES = ("report.html", "thumbnail.jpg")
# The maps that a user may edit. Our own copies lie in `UNEDITED`, and the differences in `EDITS`.
EDITABLE = ("labels", "structures", "lesions", "mask")
UNEDITED, EDITS = ".unedited", "edits"
_Change = TypedDict(
    "_Change",
    {
        "from": str,
        "warnings": list[str],
        "brain_volume_change_percent": float | None,
        "ventricle_volume_change_percent": float | None,
    },
)


class _Atlas(TypedDict):
    name: str
    measure: str
    source: str
    digest: str


class _Summary(TypedDict, total=False):
    """What the cohort's tables and pages rely on."""

    volumes_ml: Required[dict[str, float]]
    warnings: Required[list[str]]
    quality: dict[str, float | bool | list[Any]]
    labels: dict[str, int]
    method: str
    settings: dict[str, Any]
    version: str
    model_hash: str
    fingerprint: dict[str, str]
    measures: list[str]
    atlases: list[_Atlas]
    edited: list[str]
    tables: dict[str, dict[str, Any]]
    bids_names: dict[str, str]
    files: list[str]
    measure_files: list[str]
    change: _Change


@cache
def _validator() -> TypeAdapter[_Summary]:
    return TypeAdapter(_Summary)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """A finished result's summary, or None if the folder holds none that is whole."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        _validator().validate_python(summary, strict=True)
    except (OSError, ValueError):
        return None
    return summary if summary["volumes_ml"] else None


def is_damaged(folder: Path) -> bool:
    """Whether a folder without a whole summary holds a result of ours all the same."""
    with suppress(OSError):
        if (folder / "labels.txt").read_bytes().startswith(b"0 background 0 0 0 0\n1 "):
            return True
    try:
        content = json.loads((folder / SUMMARY).read_bytes())
    except OSError:
        return False
    except ValueError:
        return True
    return not content or any(key in str(content) for key in ("volumes_ml", "model_hash"))


def has_images(summary: Mapping[str, Any]) -> bool:
    return not summary.get(NO_IMAGES)


def tissue_files(classes: Iterable[str], channels: int) -> list[str]:
    """The images of a result without measures."""
    numbers = ["", *map(str, range(2, channels + 1))]
    names = ["labels", "mask", *(f"{kind}{n}" for kind in ("corrected", "bias") for n in numbers)]
    names += [f"{kind}_{name}" for name in classes for kind in ("prob", "pve")]
    return [*(f"{name}.nii.gz" for name in names), "labels.txt"]


def own_files(folder: Path, coming: Iterable[str] = ()) -> set[str]:
    """The files of the result in a folder. Of a damaged one, its edits and those `coming`."""
    if (summary := read_summary(folder)) is None:
        hidden = (f"{each}/{name}.nii.gz" for each in (UNEDITED, EDITS) for name in EDITABLE)
        return {SUMMARY, *coming, *hidden} if is_damaged(folder) else set()
    if FILES in summary:
        return {SUMMARY, *summary[FILES]}
    channels = 1 + len(summary.get("quality", {}).get("channel_coverage", ()))
    images = tissue_files(summary["volumes_ml"], channels) if has_images(summary) else []
    return {SUMMARY, *PAGES, *images, *summary.get(MEASURE_FILES, ())}  # An earlier release's.
