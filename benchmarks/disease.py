"""Whether loss shows at its true size, and pathology is found. It resumes."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from cases import CORPUS, DATA, HEALTHY_SETS, RESULTS, heading, overlap, remembered, row, voxels
from real import SIX, table

import brainseg_torch as bs
from brainseg_torch.core.anatomy import PARTS

TOOLS = DATA.parent / "tools"
LOST = {"hippocampus": "Hippocampus", "caudate": "Caudate", "cortex": "Cerebral-Cortex"}
CONTRASTS = {"nulled_white_matter": "FGATIR", "signed_inversion": "PSIR", "t1_map": "T1map"}


@cache
def _model() -> Any:
    return bs.load_model()


def _tool(name: str, *words: object) -> None:
    command = [sys.executable, TOOLS / f"{name}.py", *map(str, words)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def measured(*scans: Path, measure: str = "", truth: Path | None = None) -> dict[str, Any]:
    """A summary. With a `truth` mask, also the Dice of the findings and the tissues inside it."""

    def compute() -> dict[str, Any]:
        result = bs.segment(list(scans), model=_model(), measure=measure)
        found, voxel_ml = dict(result.summary), abs(np.linalg.det(result.affine)) / 1000
        if truth is not None:
            inside = voxels(truth) > 0
            outlined = np.asarray(result.images.get("pathology", 0 * inside)) > 0
            found["dice"], found["mask_ml"] = overlap(outlined, inside), inside.sum() * voxel_ml
            found["inside_ml"] = (result.fractions[:, inside].sum(1) * voxel_ml).tolist()
        return found

    name = "+".join("_".join(scan.parts[-3:]) for scan in scans)
    return remembered(f"disease {name} {measure}", compute)


def _findings(summary: dict[str, Any]) -> str:
    found = summary.get("pathology", ())
    return "; ".join("{kind}, {side} {place}, {volume_ml:.0f} ml".format(**each) for each in found)


def _ml(summary: dict[str, Any], name: str) -> float:
    return summary["structures_ml"][name] or 0.0


def known_loss() -> None:
    columns = *LOST, "The six: volume over the count of labels"
    heading("The share of a known loss that the volumes show", "Head", *columns)
    for head in HEADS:
        scan, folder = DATA / f"freesurfer6/{head}_T1.mgz", RESULTS / "known_loss" / head
        if not (folder / "truth.json").exists():
            result = bs.segment(scan, model=_model(), measure="structures")
            result.save(folder / "result", report=False, overwrite=True)
            _tool("known_loss", scan, folder / "result", folder)
        truth, plain = (
            json.loads((folder / f).read_text()) for f in ("truth.json", "result/summary.json")
        )
        shares = []
        for case, name in LOST.items():
            later = measured(folder / f"{case}.nii.gz", measure="structures")
            shares.append((_ml(plain, f"Left-{name}") - _ml(later, f"Left-{name}")) / truth[case])
        labels = voxels(folder / "result/structures.nii.gz")
        ratios = [
            sum(_ml(plain, f"{side}-{part.name}") for side in ("Left", "Right"))
            / (np.isin(labels, part.numbers).sum() / 1000)
            for part in (PARTS[name] for name in SIX)
        ]
        row(head, *(f"{share:.2f}" for share in shares), np.round(ratios, 3))


def _scans(name: str) -> list[Path]:
    """Of `train/`, only every second scan, which the network has not learned from."""
    scans = sorted(CORPUS.glob(f"{PART}/{name}/{HEALTHY_SETS[name]}"))
    return scans if PART == "test" else scans[::2] * (name == "ixi_2mm")


def ageing() -> None:
    heading("GM + WM against age at equal eTIV", "People", "Ours, % a decade", "FreeSurfer's")
    theirs = {entry["subject"]: entry for entry in table(DATA / "ixi_freesurfer.csv")}
    people = [(measured(scan)["volumes_ml"], theirs[scan.name[:6]]) for scan in _scans("ixi_2mm")]
    people = [(ml, each) for ml, each in people if each["age"]]
    design = np.array([[float(each["age"]), float(each["etiv_ml"]), 1] for _, each in people])
    brains = np.array([[ml["gm"] + ml["wm"], float(each["brain_ml"])] for ml, each in people])
    slopes = 1000 * np.linalg.lstsq(design, brains, rcond=None)[0][0] / brains.mean(0)
    row(len(people), *np.round(slopes, 2))


def _awkward(*cases: str) -> Iterator[tuple[str, Path, dict[str, Any]]]:
    """Each head, the folder of its cases, and the summary of the plain one."""
    for head in HEADS:
        folder = RESULTS / "awkward" / head
        if missing := [case for case in ("plain", *cases) if not (folder / case).exists()]:
            _tool("awkward_brains", DATA, folder, *missing, "--head", head)
        yield head, folder, measured(folder / "plain/T1w.nii.gz", measure="structures")


def surgery() -> None:
    heading("Surgery, atrophy and pathology in real heads", "Head", "Case", "Figure", "Findings")
    masks = {"lobectomy": "cavity", "hippocampectomy": "cavity", "small_hippocampi": "lost"}
    masks |= {"shrunken_brain": "gap", "subdural": "gap", "dark_white_matter": "lesions"}
    for head, folder, plain in _awkward(*masks, "metal"):
        for case, mask in masks.items():
            scan, truth = (folder / case / f"{name}.nii.gz" for name in ("T1w", mask))
            found = measured(scan, measure="structures", truth=truth)
            row(head, case, _figure(case, found, plain), _findings(found))
        for name in ("dark", "rimmed"):
            found = measured(folder / f"metal/{name}.nii.gz", truth=folder / "metal/void.nii.gz")
            row(head, f"metal, {name}", f"Dice {found['dice']:.2f}", _findings(found))


def _figure(case: str, found: dict[str, Any], plain: dict[str, Any]) -> str:
    def changes(*parts: str) -> str:
        names = [f"{side}-{part}" for part in parts for side in ("Left", "Right")]
        return ", ".join(f"{_ml(found, n) / _ml(plain, n) - 1:+.0%}" for n in names)

    csf, *solid = found["inside_ml"]
    if case == "shrunken_brain":
        icv = found["icv_ml"] / plain["icv_ml"] - 1
        return f"ICV {icv:+.1%}; {csf / found['mask_ml']:.0%} of the gap is CSF"
    if case == "small_hippocampi":
        return f"hippocampi {changes('Hippocampus')}"
    if case == "dark_white_matter":
        return f"caudates and thalami {changes('Caudate', 'Thalamus')}"
    left = [found["structures_ml"][f"Left-{name}"] for name in ("Hippocampus", "Amygdala")]
    return f"{sum(solid):.1f} ml of tissue in {found['mask_ml']:.0f}; hippocampus, amygdala {left}"


def contrasts() -> None:
    heading("Rare contrasts against the plain head", "Head", "Case", "GM", "WM", "Findings")
    for head, folder, plain in _awkward(*CONTRASTS):
        for case, name in CONTRASTS.items():
            found = measured(folder / case / f"{name}.nii.gz")
            ratios = (found["volumes_ml"][n] / plain["volumes_ml"][n] for n in ("gm", "wm"))
            row(head, case, *(f"{ratio - 1:+.1%}" for ratio in ratios), _findings(found))


def tumours() -> None:
    heading("Tumours", "Person", "Scans", "Dice", "Findings")
    masks = sorted(CORPUS.glob(f"{PART}/gliomas/*_mask.nii.gz"))[:: 1 if PART == "test" else 3]
    for mask in [*masks, *[DATA / "scans/tumour_lesion.nii.gz"] * (PART == "test")]:
        person = mask.name.rpartition("_")[0]
        t1, flair = (mask.with_name(f"{person}_{name}.nii.gz") for name in ("T1w", "FLAIR"))
        is_on_t1 = nib.load(t1).shape[:3] == nib.load(mask).shape[:3]
        for scans in ([t1], [t1, flair]) if is_on_t1 else ([flair], [flair, t1]):
            found = measured(*scans, truth=mask)
            names = " + ".join(scan.name.split("_")[-1].partition(".")[0] for scan in scans)
            row(person, names, f"{found['dice']:.2f}", _findings(found))


def healthy() -> None:
    heading("Healthy people with a finding", "Set", "People", "With one", "Findings")
    for name in HEALTHY_SETS:
        found = {scan.name: _findings(measured(scan)) for scan in _scans(name)}
        said = [f"{scan}: {words}" for scan, words in found.items() if words]
        row(name, len(found), len(said), " ".join(said))


if __name__ == "__main__":
    every = known_loss, ageing, surgery, contrasts, tumours, healthy
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--heads", nargs="+", default=["sub-06", "sub-10"])
    parser.add_argument("--part", choices=("train", "test"), default="test")
    arguments = parser.parse_args()
    HEADS, PART = arguments.heads, arguments.part
    for part in arguments.only:
        parts[part]()
