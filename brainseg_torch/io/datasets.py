"""Choose the scans of a BIDS dataset, and what belongs with each."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.anatomicals import IDENTITY, TESLA, Anatomical, Folder, anatomicals
from brainseg_torch.io.sheets import read_records
from brainseg_torch.io.subjects import Subject, folder_name, without_extensions
from brainseg_torch.io.tables import Cohort

T1_WEIGHTED, FURTHER = ("T1w", "UNIT1"), ("T2w", "PDw", "FLAIR")
_LESION = re.compile("lesions?|l", re.I)
Files = Sequence[Anatomical]


class _Choice(NamedTuple):
    """The contrasts that may be the first scan, the best first, and those that are channels."""

    first: Sequence[str]
    further: Sequence[str]
    needs_whole_head: bool = False


def participants_of(root: Path) -> list[str]:
    """Whoever has a folder, or a row in `participants.tsv`."""
    listed = (row.get("participant_id") for row in read_records(root / "participants.tsv"))
    named = {f"sub-{label.removeprefix('sub-')}" for label in listed if label}
    entries = os.scandir(root) if root.is_dir() else ()
    folders = {each.name for each in entries if each.name.startswith("sub-") and each.is_dir()}
    return sorted(folders | set(map(folder_name, named - folders)))


def participant_rows(root: Path, scans: Iterable[str]) -> dict[str, dict[str, str]]:
    """By the name of each scan's result, its participant's row in `participants.tsv`."""
    records = read_records(root / "participants.tsv")
    rows = {f"sub-{row.get('participant_id', '').removeprefix('sub-')}": row for row in records}
    people = {name: name.partition("_")[0] for name in sorted(scans)}
    return {name: rows[own] | {"person": own} for name, own in people.items() if own in rows}


def _of(session: Files, suffix: str) -> list[Anatomical]:
    """The magnitude images of one contrast."""
    return [f for f in session if f.suffix == suffix and f.is_magnitude]


def _heads(files: Files) -> list[Anatomical]:
    """Those that are not of the spine, and of them the ones that can hold a brain, if any can."""
    heads = [file for file in files if not file.is_of_spine]
    return (heads[1:] and [file for file in heads if not file.is_narrow]) or heads


def _belongs(other: Anatomical, scan: Anatomical, leading: Files) -> bool:
    """Whether another contrast is from the same scanner. `acq` alone may just name a sequence."""
    if other.tesla and scan.tesla:
        return abs(other.tesla - scan.tesla) < 0.3
    if not scan.differences(other)[0]:
        return True
    has_twin = any(not each.differences(other)[0] for each in leading)
    names_a_field = any(TESLA.search(each.entities.get("acq", "")) for each in (scan, other))
    return not has_twin and not names_a_field


def _channel(scan: Anatomical, leading: Files, session: Files, suffix: str) -> Anatomical | None:
    """The scan of another contrast with the closest name, if it is from the same scanner."""
    fitting = [other for other in _heads(_of(session, suffix)) if _belongs(other, scan, leading)]
    if len(fitting) < 2:
        return next(iter(fitting), None)
    return min(fitting, key=lambda f: (scan.differences(f), len(f.path.name)))


def _leading(session: Files, suffixes: Sequence[str]) -> list[Anatomical]:
    return next(filter(None, (_heads(_of(session, suffix)) for suffix in suffixes)), [])


def _common_contrasts(sessions: Sequence[Files]) -> _Choice:
    """The first scan's contrast, and the further ones that every first scan has beside it.

    MP2RAGE's uniform image and a T1w stand in for each other.
    """

    kinds = Counter(frozenset(f.suffix for f in session if f.is_magnitude) for session in sessions)

    def count(suffixes: Sequence[str]) -> int:
        return sum(number for kind, number in kinds.items() if kind.intersection(suffixes))

    choices = [sorted(T1_WEIGHTED, key=lambda suffix: -count([suffix])), *([s] for s in FURTHER)]
    half = count([*T1_WEIGHTED, *FURTHER]) / 2
    first = next((each for each in choices if count(each) >= half), max(choices, key=count))

    def is_common(suffix: str) -> bool:
        return all(
            (other := _channel(scan, leading, session, suffix))
            and (not other.is_narrow or scan.is_narrow)
            for session in sessions
            for leading in [_leading(session, first)]
            for scan in leading
        )

    further = [suffix for suffix in FURTHER if suffix not in first and is_common(suffix)]
    has_whole_heads = any(not scan.is_narrow for each in sessions for scan in _leading(each, first))
    return _Choice(first, further, has_whole_heads)


def _remarks(choice: _Choice, sessions: Sequence[Files]) -> Cohort:
    """What the contrasts that were chosen by default leave unused, or unlike."""
    leading = sorted({scan.suffix for each in sessions for scan in _leading(each, choice.first)})
    unused = (suffix for suffix in FURTHER if suffix not in (*choice.first, *choice.further))
    rare = [suffix for suffix in unused if any(_of(session, suffix) for session in sessions)]
    note = (
        f"{' and '.join(rare)}: not used, since not every scan has one, and volumes from different "
        "contrasts do not compare. To use what there is, pass --contrasts "
        f"{' '.join([*leading, *choice.further, *rare])}."
    )
    warning = f"The dataset mixes {' and '.join(leading)}, whose volumes differ. Adjust for that."
    return Cohort([], [note] * bool(rare), [warning] * (len(leading) > 1))


def _lesion(scan: Anatomical, session: Files, warnings: list[str]) -> Path | None:
    """The lesion mask beside the scan whose name matches best, in fMRIPrep's convention."""
    masks = [
        file
        for file in session
        if file.suffix.lower() in ("roi", "mask")
        and any(_LESION.fullmatch(file.entities.get(key, "")) for key in ("label", "desc"))
    ]
    fitting = [
        mask
        for mask in masks
        if mask.entities.get("space", "orig") in ("orig", "individual", scan.suffix)
        and all(mask.label(key) in (None, scan.label(key)) for key in IDENTITY)
    ]
    if masks and not fitting:
        warnings.append(
            f"{scan.name()}: the lesion mask {masks[0].path.name} was not used, since its name "
            "points to another scan or space."
        )
    return min(fitting, key=scan.differences).path if fitting else None


def _acquisitions(leading: Files) -> dict[str, list[Anatomical]]:
    """By its result's name, each acquisition's one file, or its echoes in order.

    Of several versions, such as an original and a defaced copy, the shortest name is taken.
    """
    found: dict[str, dict[int, Anatomical]] = {}
    for file in sorted(leading, key=lambda file: len(file.path.name)):
        echo = file.entities.get("echo", "")
        number = int(echo) if echo.isdecimal() else -1
        found.setdefault(file.name(without="echo"), {}).setdefault(number, file)
    echoes = {n: [e[-1]] if -1 in e else [e[k] for k in sorted(e)] for n, e in found.items()}
    return dict(sorted((n if each[1:] else each[0].name(), each) for n, each in echoes.items()))


def _of_session(session: Files, choice: _Choice) -> Cohort:
    subjects, notes, warnings = [], [], list[str]()
    first, further, needs_whole_head = choice
    leading = [f for f in _leading(session, first) if not (needs_whole_head and f.is_narrow)]
    for name, (scan, *echoes) in _acquisitions(leading).items():
        others = (_channel(scan, leading, session, s) for s in further if s != scan.suffix)
        if without_extensions(scan.path.name) != name:
            notes.append(f"{name}: took {', '.join(f.path.name for f in (scan, *echoes))}.")
        if lesion := _lesion(scan, session, warnings):
            notes.append(f"{name}: took the lesion mask {lesion.name}.")
        is_misfiled = f"sub-{scan.entities.get('sub')}" not in scan.folders[0]
        subjects.append(
            Subject(
                name,
                tuple(file.path for file in (scan, *others) if file),
                lesion=lesion,
                session="".join(scan.folders[1:]).removeprefix("ses-"),
                other_names=scan.folders[:1],
                echoes=tuple(file.path for file in echoes),
                fault=f"{scan.path} lies in another participant's folder." if is_misfiled else None,
            )
        )
    used = {path for subject in subjects for path in subject.inputs()}
    wanted = [file for suffix in dict.fromkeys([*first, *further]) for file in _of(session, suffix)]
    if unused := [file.path.name for file in wanted if file.path not in used]:
        notes.append(f"Not used, as a copy, another scanner's or no head: {', '.join(unused)}.")
    return Cohort(subjects, notes, warnings)


def _of_participant(name: str, sessions: Sequence[Files], choice: _Choice) -> Cohort:
    def lacking(whose: str, files: Files) -> str:
        others = ", ".join(file.path.name for file in files)
        advice = f", only {others}. --contrasts chooses others." if files else "."
        return f"{whose} has no {' or '.join(choice.first)} scan of the head{advice}"

    parts = [_of_session(session, choice) for session in sessions]
    if not any(part.subjects for part in parts):
        return Cohort([Subject(name, (), fault=lacking(name, [f for s in sessions for f in s]))])
    empty = [session for session, part in zip(sessions, parts, strict=True) if not part.subjects]
    return Cohort.joined(
        [*parts, Cohort([], [], [lacking("_".join(s[0].folders), s) for s in empty])]
    )


def find_scans(
    root: Path, participants: Sequence[str] = (), contrasts: Sequence[str] | None = None
) -> Cohort:
    """One `Subject` per scan of each session's first contrast, with the other contrasts beside it.

    A participant without such a scan gets one with a `fault`. Unless `contrasts` are given, they
    are the same for the whole dataset, whichever `participants` are asked for.
    """
    root = root.absolute()
    if not (root / "dataset_description.json").is_file():
        raise SettingsError(f"{root} is no BIDS dataset: it has no dataset_description.json.")
    everyone = participants_of(root)
    wanted = sorted({f"sub-{label.removeprefix('sub-')}" for label in participants}) or everyone
    if missing := sorted({*wanted} - {*everyone}):
        raise SettingsError(f"{root} has no participant {', '.join(missing)}.")
    dataset = Folder(str(root))
    sessions = {name: anatomicals(dataset, name) for name in (wanted if contrasts else everyone)}
    every = [session for own in sessions.values() for session in own]
    choice = _Choice(contrasts, contrasts) if contrasts else _common_contrasts(every)
    if not participants and not any(_of(each, suffix) for each in every for suffix in choice.first):
        raise SettingsError(f"{root} has no {' or '.join(choice.first)} scan.")
    found = [_of_participant(name, sessions[name], choice) for name in wanted]
    return Cohort.joined(found if contrasts else [_remarks(choice, every), *found])
