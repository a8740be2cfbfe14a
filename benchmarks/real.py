"""The bundled model on real scans: tissues and structures. `accuracy.py` runs these."""

import csv
import json
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import (
    BRAINSEG,
    DATA,
    RESULTS,
    dice,
    heading,
    overlap,
    remembered,
    row,
    text,
    timed,
    voxels,
)
from visits import as_nifti, atrophy

import brainseg_torch as bs
from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.io.images import read_image

MICCAI = DATA / "miccai2012"
# The experts' numbers, left and right.
SIX = {
    "thalamus": (60, 59), "caudate": (37, 36), "putamen": (58, 57), "pallidum": (56, 55),
    "hippocampus": (48, 47), "amygdala": (32, 31),
}  # fmt: skip
EXPERTS = SIX | {"lateral_ventricle": (52, 51)}
PAIRS = {
    "P14, FLAIR": (
        "lesions/P14_visit1_T1w",
        "lesions/P14_visit1_FLAIR",
        "lesions/P14_visit1_lesions",
    ),
    "P18, FLAIR": (
        "lesions/P18_visit1_T1w",
        "lesions/P18_visit1_FLAIR",
        "lesions/P18_visit1_lesions",
    ),
    "Stroke, T2": ("scans/stroke_T1w", "scans/stroke_T2w", None),
}


def table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@dataclass(frozen=True)
class Stored:
    """A result's folder."""

    folder: Path

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text())

    def __getitem__(self, name: str) -> np.ndarray:
        return voxels(self.folder / f"{name}.nii.gz")


@cache
def _model(path: Path | None) -> Any:
    return bs.load_model(path)


def stored(scan: Path, measure: str, model: Path | None = None) -> Stored:
    folder = RESULTS / "real" / f"{scan.name} {measure} {model.stem if model else ''}".strip()
    if not (folder / "summary.json").exists():
        bs.segment(scan, model=_model(model), measure=measure).save(folder, report=False)
    return Stored(folder)


def miccai() -> list[tuple[dict[str, str], Stored]]:
    return [(r, stored(MICCAI / r["image"], "structures")) for r in table(MICCAI / "test.csv")]


def rescans() -> list[tuple[dict[str, str], dict[str, str]]]:
    rows = table(MICCAI / "test.csv")
    return [(a, b) for n, a in enumerate(rows) for b in rows[n + 1 :] if a["person"] == b["person"]]


def _rescan_summaries() -> list[list[dict[str, Any]]]:
    return [[stored(MICCAI / r["image"], "structures").summary for r in pair] for pair in rescans()]


def _apart_percent(key: str, names: list[str]) -> str:
    pairs = np.array(
        [[[each[key][n] for each in pair] for n in names] for pair in _rescan_summaries()]
    )
    return f"{100 * (np.abs(np.diff(pairs))[..., 0] / pairs.mean(2)).mean():.2f}%"


def freesurfer() -> list[tuple[dict[str, str], Stored, np.ndarray]]:
    folder = DATA / "freesurfer6"
    return [
        (
            r,
            stored(folder / f"{r['subject']}_T1.mgz", "structures"),
            voxels(folder / f"{r['subject']}_aparc+aseg.mgz"),
        )
        for r in table(folder / "measures.csv")
    ]


def sided_dice(ours: np.ndarray, theirs: np.ndarray, pairs: list[tuple[Any, Any]]) -> np.ndarray:
    """Per pair of our numbers and theirs, the mean over the sides."""
    either = (ours > 0) | (theirs > 0)
    ours, theirs = ours[either], theirs[either]
    return np.array(
        [
            np.mean([overlap(ours == a, theirs == b) for a, b in zip(*pair, strict=True)])
            for pair in pairs
        ]
    )


def tissues(quick: bool) -> None:
    heading("Tissues in real scans", "Case", "Figure")
    classes, scores = np.zeros(256, int), []
    for entry in table(MICCAI / "labels.csv"):
        classes[int(entry["Label Number"])] = {"CSF": 1, "GM": 2, "WM": 3}.get(entry["Class"], 0)
    for entry, result in miccai():
        labels, experts = result["labels"], voxels(MICCAI / entry["label"]).astype(int)
        grey = [(labels[np.isin(experts, SIX[n])] == 2).mean() for n in ("thalamus", "pallidum")]
        truth = classes[experts]
        scores.append([*dice(labels, truth)[1:], *grey, (labels[truth == 2] == 1).mean()])
    row("MICCAI test.csv, GM / WM", text(np.mean(scores, 0)[:2]))
    row("Called GM, of the thalamus / pallidum", text(np.mean(scores, 0)[2:4]))
    row("The experts' GM called CSF, each scan", text(np.array(scores)[:, 4]))
    row("Rescans, GM; WM", "; ".join(_apart_percent("volumes_ml", [n]) for n in ("gm", "wm")))
    raw, even = (stored(DATA / f"scans/coil_{n}_T1w.nii.gz", "") for n in ("raw", "normalised"))
    apart = raw.summary["volumes_ml"]["wm"] / even.summary["volumes_ml"]["wm"] - 1
    row("Coil: WM volume; Dice", f"{apart:+.1%}; {text(dice(raw['labels'], even['labels']))}")
    for name, (*scans, lesions) in PAIRS.items():
        first, second = (stored(DATA / f"{scan}.nii.gz", "structures")["labels"] for scan in scans)
        healthy = voxels(DATA / f"{lesions}.nii.gz") == 0 if lesions else 1
        row(f"{name} against T1, GM / WM", text(dice(first * healthy, second * healthy)[1:]))


def _icv_after_atrophy() -> list[float]:
    """CSF replaces the lost brain tissue, and the skull stays where it is."""
    path = DATA / "freesurfer6/sub-01_T1.mgz"
    scan, result = read_image(path).volume, stored(path, "structures")
    csf, gm, wm = (
        read_image(result.folder / f"pve_{n}.nii.gz").volume.data for n in ("csf", "gm", "wm")
    )
    brain, csf_level = gm + wm, scan.data[csf > 0.95].median()
    shift, true = atrophy(scan.with_data(brain), 5, reach_mm=2)
    added = scan.with_data((scan.data - csf_level * csf) * (brain > 0) - csf_level * brain)
    image = scan.data - added.data + added.sample(scan.points_mm() + shift)
    shrunk = bs.segment(as_nifti(scan.with_data(image)), measure="structures")
    return [true, 100 * (shrunk.summary["icv_ml"] / result.summary["icv_ml"] - 1)]


def structures(quick: bool) -> None:
    heading("Structures", "Case", "Mean of the six", " / ".join(EXPERTS))
    ours = [PARTS[name].numbers for name in EXPERTS]

    def show(name: str, scores: list[np.ndarray]) -> None:
        row(name, text(np.mean(scores, 0)[:6].mean()), text(np.mean(scores, 0)))

    pairs, same = list(zip(ours, EXPERTS.values(), strict=True)), list(zip(ours, ours, strict=True))
    show(
        "MICCAI test.csv",
        [sided_dice(r["structures"], voxels(MICCAI / e["label"]), pairs) for e, r in miccai()],
    )
    show(
        "FreeSurfer 6", [sided_dice(r["structures"], theirs, same) for _, r, theirs in freesurfer()]
    )
    for name, (*scans, _) in PAIRS.items():
        maps = (stored(DATA / f"{scan}.nii.gz", "structures")["structures"] for scan in scans)
        show(f"{name} against T1", [sided_dice(*maps, same)])
    for name in ("Hippocampus", "Thalamus"):
        row(
            f"Rescans, {name}",
            _apart_percent("structures_ml", [f"Left-{name}", f"Right-{name}"]),
            "",
        )
    ratios = np.array([r.summary["icv_ml"] / float(e["etiv_ml"]) for e, r, _ in freesurfer()])
    error = np.abs(ratios / ratios.mean() - 1).mean()
    row(
        "ICV over eTIV; mean error after that factor",
        f"{ratios.mean():.3f}; {error:.1%}",
        text(ratios),
    )
    row(
        "Change of the brain; of the ICV",
        "{:+.1f}%; {:+.2f}%".format(*remembered("icv", _icv_after_atrophy)),
        "",
    )


def protocol(quick: bool) -> None:
    """`train_structures` on train.csv, scored on test.csv."""
    path = RESULTS / "models/protocol.safetensors"

    def train() -> tuple[float, float]:
        shutil.rmtree(path.with_suffix(".run"), ignore_errors=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        words = (
            "train",
            "--config",
            "train_structures",
            "--cohort",
            MICCAI / "train.csv",
            "-o",
            path,
        )
        return timed([*BRAINSEG, *words, "--quiet"])

    seconds, gigabytes = remembered("protocol", train)
    scores, everything = [], []
    for entry in table(MICCAI / "test.csv"):
        ours, theirs = (
            stored(MICCAI / entry["image"], "", path)["structures"],
            voxels(MICCAI / entry["label"]),
        )
        scores.append(sided_dice(ours, theirs, [(pair, pair) for pair in SIX.values()]))
        everything.append(
            sided_dice(ours, theirs, [((n,), (n,)) for n in np.unique(theirs)[1:]]).mean()
        )
    heading(
        "A lab's own structures",
        "Mean of the six",
        " / ".join(SIX),
        "All classes",
        "Minutes",
        "Peak GB",
    )
    means = np.mean(scores, 0)
    row(
        text(means.mean()),
        text(means),
        text(np.mean(everything)),
        f"{seconds / 60:.1f}",
        f"{gigabytes:.1f}",
    )
