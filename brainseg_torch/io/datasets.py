"""Find the anatomical scans of a BIDS dataset, and what belongs with each."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.tables import Cohort
from brainseg_torch.io.text import read_text

_LESION = re.compile(r".*_(label|desc)-(lesions?|L)(_.*)?_(roi|mask)\.nii(\.gz)?", re.I)
_TESLA = re.compile(r"(\d+(?:p\d+)?)T(?![12a-z])|(\d+)t$")
_IDENTITY = ("acq", "ce", "rec", "run")  # What tells the scans of one session apart.


@dataclass(frozen=True)
class _File:
    path: Path
    root: Path

    @property
    def stem(self) -> str:
        return self.path.name.split(".")[0]

    @property
    def suffix(self) -> str:
        return self.stem.rpartition("_")[2]

    @cached_property
    def entities(self) -> dict[str, str]:
        pairs = dict(re.findall(r"([a-z]+)-([^_]+)", self.stem))
        return pairs | ({"run": pairs["run"].lstrip("0")} if "run" in pairs else {})

    @cached_property
    def tesla(self) -> float | None:
        """The field strength, from the nearest readable sidecar, or from a label such as 7T."""
        for folder in (f for f in self.path.parents if f.is_relative_to(self.root)):
            for sidecar in sorted(folder.glob(f"*{self.suffix}.json"), key=lambda p: -len(p.name)):
                if _File(sidecar, self.root).entities.items() <= self.entities.items():
                    with suppress(InputError, ValueError, TypeError, KeyError):
                        return float(json.loads(read_text(sidecar))["MagneticFieldStrength"])
        match = _TESLA.search(self.entities.get("acq", ""))
        return float((match[1] or match[2]).replace("p", ".")) if match else None

    def differences(self, other: "_File") -> list[bool]:
        return [self.entities.get(key) != other.entities.get(key) for key in _IDENTITY]


def _belongs(other: _File, scan: _File, leading: Sequence[_File]) -> bool:
    """Whether another contrast is from the same scanner. `acq` alone may just name a sequence."""
    if other.tesla and scan.tesla:
        return abs(other.tesla - scan.tesla) < 0.3
    if not scan.differences(other)[0]:
        return True
    has_twin = any(not each.differences(other)[0] for each in leading)
    names_a_field = any(_TESLA.search(each.entities.get("acq", "")) for each in (scan, other))
    return not has_twin and not names_a_field


def _lesion(scan: _File, warnings: list[str]) -> Path | None:
    """The lesion mask beside the scan whose name matches best, in fMRIPrep's convention."""
    paths = sorted(path for path in scan.path.parent.iterdir() if _LESION.fullmatch(path.name))
    masks = [_File(path, scan.root) for path in paths if not path.name.startswith(".")]
    fitting = [
        mask
        for mask in masks
        if mask.entities.get("space", "orig") in ("orig", "individual", scan.suffix)
        and all(mask.entities.get(k) in (None, scan.entities.get(k)) for k in _IDENTITY)
    ]
    if masks and not fitting:
        warnings.append(
            f"{scan.stem}: the lesion mask {masks[0].path.name} was not used, since its name "
            "points to another scan or space."
        )
    return min(fitting, key=scan.differences).path if fitting else None


def _sessions(root: Path, wanted: set[str], contrasts: Sequence[str]) -> list[list[_File]]:
    try:
        from bids import BIDSLayout, BIDSLayoutIndexer
    except ImportError:
        raise SettingsError("brainseg bids needs pybids: install the extra 'bids'.") from None
    try:  # Sidecars are not indexed, so that a broken one for another scan stops nothing.
        layout = BIDSLayout(root, indexer=BIDSLayoutIndexer(validate=True, index_metadata=False))
    except ValueError as error:
        raise SettingsError(f"{root} is no BIDS dataset: {str(error).splitlines()[0]}") from None
    found = layout.get(datatype="anat", suffix=list(contrasts), extension=[".nii", ".nii.gz"])
    sessions: dict[tuple[str, str | None], list[_File]] = {}
    for path in sorted(each.path for each in found):
        file = _File(Path(path), Path(layout.root))
        entities = file.entities
        if entities.get("part", "mag") == "mag" and (not wanted or entities["sub"] in wanted):
            sessions.setdefault((entities["sub"], entities.get("ses")), []).append(file)
    missing = sorted(wanted - {participant for participant, _ in sessions})
    if missing or not sessions:
        whom = f" of {', '.join(missing)}" if missing else ""
        raise SettingsError(f"{root} has no {', '.join(contrasts)} scan{whom}.")
    return list(sessions.values())


def find_scans(root: Path, participants: Sequence[str], contrasts: Sequence[str]) -> Cohort:
    """One `Subject` per scan of each session's first contrast, with the other contrasts beside it.

    For each other contrast it takes the scan with the closest name, if that is from the same
    scanner.
    """
    subjects, notes, warnings = [], [], list[str]()
    for files in _sessions(root, {label.removeprefix("sub-") for label in participants}, contrasts):
        leading, *others = filter(None, ([f for f in files if f.suffix == s] for s in contrasts))
        for scan in leading:
            paths = [scan.path]
            for group in others:
                if fitting := [other for other in group if _belongs(other, scan, leading)]:
                    paths.append(min(fitting, key=scan.differences).path)
                else:
                    notes.append(f"{scan.stem}: {group[0].stem} is another acquisition, not used.")
            if lesion := _lesion(scan, warnings):
                notes.append(f"{scan.stem}: took the lesion mask {lesion.name}.")
            subjects.append(Subject(scan.stem, tuple(paths), lesion=lesion))
    return Cohort(subjects, notes, warnings)
