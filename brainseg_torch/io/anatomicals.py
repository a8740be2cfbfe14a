"""The anatomical images of a BIDS dataset, and what their names, sidecars and headers say."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.entities import RAW, entities
from brainseg_torch.io.formats import open_image
from brainseg_torch.io.images import explaining
from brainseg_torch.io.text import read_json

NARROWEST_MM = 100  # No adult's brain fits into less, along any axis.
IDENTITY = ("acq", "ce", "rec", "run")  # What tells the scans of one session apart.
TESLA = re.compile(r"(\d+(?:p\d+)?)T(?![12a-z])|(\d+)t$")


@dataclass(frozen=True)
class Anatomical:
    """A file in an `anat` folder. It may be a link whose content has not been fetched."""

    path: Path
    root: Path

    @cached_property
    def folders(self) -> tuple[str, ...]:
        """Its participant's, and its session's if it has one."""
        return self.path.relative_to(self.root).parts[:-2]

    @cached_property
    def entities(self) -> dict[str, str]:
        return dict(entities("_".join(self.folders) + "_x")) | entities(self.path.name)

    @property
    def suffix(self) -> str:
        return self.entities.get("suffix", "")

    def name(self, *, without: str = "") -> str:
        """As raw BIDS would name it, whatever the order of its entities and whatever it adds."""
        keys = [key for key in RAW.values() if key not in ("sub", "ses", without)]
        pairs = [f"{key}-{self.entities[key]}" for key in keys if key in self.entities]
        return "_".join([*self.folders, *pairs, self.suffix])

    def label(self, key: str) -> str | None:
        value = self.entities.get(key)
        return value.lstrip("0") if value and key == "run" else value

    def differences(self, other: "Anatomical") -> list[bool]:
        return [self.label(key) != other.label(key) for key in IDENTITY]

    @cached_property
    def _metadata(self) -> dict[str, Any]:
        """From the readable sidecars that apply to it. The nearest has the last word."""
        found: dict[str, Any] = {}
        for folder in (f for f in self.path.parents if f.is_relative_to(self.root)):
            for sidecar in sorted(folder.glob(f"*{self.suffix}.json"), key=lambda p: -len(p.name)):
                if entities(sidecar.name).items() <= self.entities.items():
                    with suppress(InputError):
                        found = read_json(sidecar) | found
        return found

    @cached_property
    def tesla(self) -> float | None:
        """The field strength, from a sidecar, or from a label such as 7T."""
        with suppress(ValueError, TypeError, KeyError):
            return float(self._metadata["MagneticFieldStrength"])
        match = TESLA.search(self.entities.get("acq", ""))
        return float((match[1] or match[2]).replace("p", ".")) if match else None

    @cached_property
    def is_narrow(self) -> bool:
        """Whether its field of view cannot hold a brain. A file that cannot be read fails later."""
        with suppress(InputError), explaining(str(self.path)):
            header = open_image(self.path).image.header
            sides = zip(header.get_data_shape()[:3], header.get_zooms(), strict=False)
            return 1 < min(count * mm for count, mm in sides) < NARROWEST_MM
        return False

    @property
    def is_of_spine(self) -> bool:
        words = " ".join(self.entities.get(key, "") for key in ("acq", "volume")).lower()
        return bool(
            re.search("spin(e(?!ch)|al)|cord", words) and not re.search("brain|head", words)
        )


def anatomicals(participant: Path) -> list[Anatomical]:
    """All of a participant's NIfTI files. pybids's index would drop any with an unusual name."""
    folders = [*participant.glob("anat"), *sorted(participant.glob("ses-*/anat"))]
    return [
        Anatomical(path, participant.parent)
        for folder in filter(Path.is_dir, folders)
        for path in sorted(folder.iterdir())
        if path.name.lower().endswith((".nii", ".nii.gz")) and not path.name.startswith(".")
    ]
