"""The anatomical images of a BIDS dataset, and what their names, sidecars and headers say."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.entities import RAW, entities
from brainseg_torch.io.formats import open_image
from brainseg_torch.io.headers import nifti_sides_mm
from brainseg_torch.io.images import explaining
from brainseg_torch.io.text import read_json

NARROWEST_MM = 100  # No adult's brain fits into less, along any axis.
IDENTITY = ("acq", "ce", "rec", "run")  # What tells the scans of one session apart.
TESLA = re.compile(r"(\d+(?:p\d+)?)T(?![12a-z])|(\d+)t$")
SPINE = re.compile("spin(e(?!ch)|al)|cord")
NIFTI = ".nii", ".nii.gz"
FIELD_STRENGTH = "MagneticFieldStrength"


def _sidecar(path: str) -> dict[str, Any]:
    """Empty if it cannot be read. Most are UTF-8, and need no search for their encoding."""
    with suppress(OSError, ValueError, TypeError, RecursionError), open(path, "rb", 0) as file:
        return dict(from_json(file.read(), cache_strings="keys"))
    with suppress(InputError):
        return read_json(Path(path))
    return {}


class Folder:
    """A folder of a dataset, which is listed once.

    Every run looks at every participant, so paths are kept as text: a `Path` takes longer to make
    than a small folder does to list.
    """

    def __init__(self, path: str, parent: "Folder | None" = None) -> None:
        self.path, self.parent, self.names = path, parent, list[str]()
        with suppress(OSError):
            self.names = sorted(os.listdir(path))
        self._sidecars = [name for name in self.names if name.endswith(".json")]
        self._sidecars.sort(key=len, reverse=True)
        self._strengths: dict[str, Any] = {}

    def field_strengths(self, named: dict[str, str]) -> Iterator[Any]:
        """From the sidecars that apply to a file with these entities, the nearest first."""
        ending = f"{named.get('suffix', '')}.json"
        for name in self._sidecars:
            if name.endswith(ending) and entities(name).items() <= named.items():
                if name not in self._strengths:
                    self._strengths[name] = _sidecar(f"{self.path}/{name}").get(FIELD_STRENGTH)
                if self._strengths[name] is not None:
                    yield self._strengths[name]
        if self.parent:
            yield from self.parent.field_strengths(named)


class Anatomical:
    """A file in an `anat` folder. It may be a link whose content has not been fetched.

    Attributes:
        folders: Its participant's, and its session's if it has one.
    """

    def __init__(
        self, anat: Folder, file: str, folders: tuple[str, ...], implied: dict[str, str]
    ) -> None:
        self._anat, self._file, self.folders = anat, file, folders
        self.entities = implied | entities(file)
        self.suffix = self.entities.get("suffix", "")
        self.is_magnitude = self.entities.get("part", "mag") == "mag"

    @cached_property
    def path(self) -> Path:
        return Path(self._anat.path, self._file)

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
    def tesla(self) -> float | None:
        """The field strength, from a sidecar, or from a label such as 7T."""
        with suppress(ValueError, TypeError, StopIteration):
            return float(next(self._anat.field_strengths(self.entities)))
        match = TESLA.search(self.entities.get("acq", ""))
        return float((match[1] or match[2]).replace("p", ".")) if match else None

    @cached_property
    def is_narrow(self) -> bool:
        """Whether its field of view cannot hold a brain. A file that cannot be read fails later."""
        if (sides := nifti_sides_mm(f"{self._anat.path}/{self._file}")) is None:
            with suppress(InputError), explaining(str(self.path)):
                header = open_image(self.path).image.header
                pairs = zip(header.get_data_shape()[:3], header.get_zooms(), strict=False)
                sides = [count * mm for count, mm in pairs]
        return 1 < min(sides or [0]) < NARROWEST_MM

    @property
    def is_of_spine(self) -> bool:
        words = f"{self.entities.get('acq', '')} {self.entities.get('volume', '')}".lower()
        return bool(SPINE.search(words)) and not re.search("brain|head", words)


def anatomicals(dataset: Folder, participant: str) -> list[list[Anatomical]]:
    """A participant's NIfTI files by session. pybids's index would drop any unusual name."""
    own, sessions = Folder(f"{dataset.path}/{participant}", dataset), []
    for session in ("", *(name for name in own.names if name.startswith("ses-"))):
        above = Folder(f"{own.path}/{session}", own) if session else own
        if "anat" in above.names:
            anat = Folder(f"{above.path}/anat", above)
            folders = (participant, session) if session else (participant,)
            implied = entities("_".join(folders) + "_x")
            scans = [n for n in anat.names if n.lower().endswith(NIFTI) and not n.startswith(".")]
            sessions.append([Anatomical(anat, name, folders, implied) for name in scans])
    return list(filter(None, sessions))
