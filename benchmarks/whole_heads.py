"""Whole real heads against FreeSurfer, and one head under many protocols. It resumes."""

import argparse
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import (
    CORPUS,
    DATA,
    RESULTS,
    corpus_summaries,
    heading,
    overlap,
    remembered,
    row,
    text,
    voxels,
)
from real import SIX, sided_dice, stored, table
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.core.anatomy import PARTS

FREESURFER = DATA / "freesurfer6"
LABELS = "aparc.DKTatlas+aseg"
TISSUES = "csf", "gm", "wm"
SAME_HEADS = ("sub-06", "sub-10")


@cache
def _model() -> Any:
    return bs.load_model()


def _nuclei_ml(summary: dict[str, Any]) -> list[float]:
    found = summary["structures_ml"]
    sides = ([found[f"{side}-{PARTS[name].name}"] for side in ("Left", "Right")] for name in SIX)
    return [sum(np.array(each, float)) for each in sides]


def _tissues_and_nuclei(summary: dict[str, Any]) -> np.ndarray:
    return np.array([*(summary["volumes_ml"][name] for name in TISSUES), *_nuclei_ml(summary)])


def summary_of(scan: Path, measure: str) -> dict[str, Any]:
    return remembered(
        f"summary {scan.parent.name} {scan.name} {measure}",
        lambda: bs.segment(scan, model=_model(), measure=measure).summary,
    )


def volumes(scan: Path, *, nuclei: bool = True) -> np.ndarray:
    """Of CSF, GM and WM, and then of the six."""
    if nuclei:
        return _tissues_and_nuclei(summary_of(scan, "structures"))
    return np.array([*summary_of(scan, "")["volumes_ml"].values()])


def same_head(subject: str) -> tuple[Path, list[Path]]:
    """One head as it is, and under the other protocols."""
    folder = RESULTS / f"same_head/{subject}"
    if not (folder / "stripped_loosely.nii.gz").exists():
        files = (FREESURFER / f"{subject}_{name}.mgz" for name in ("T1", LABELS))
        script = DATA.parent / "tools/same_head.py"
        subprocess.run([sys.executable, script, *files, folder], check=True)
    plain = folder / "as_is.nii.gz"
    return plain, sorted(set(folder.glob("*.nii.gz")) - {plain})


def percent(changes: Any) -> str:
    return "; ".join(f"{change:+.1%}" for change in np.atleast_1d(changes))


def freesurfer() -> None:
    columns = "Cortex, Dice", "Its volume ratio", "GM outside, ml", "The six, Dice", "Their ratios"
    heading("Whole heads against FreeSurfer", "Head", *columns)
    scores, pairs = [], [(PARTS[name].numbers,) * 2 for name in SIX]

    def show(name: str, values: Any) -> None:
        dice, ratio, outside, *six = values
        deep = f"{text(np.mean(six[:6]))} ({text(six[:6])})"
        row(name, text(dice), f"{ratio:.3f}", f"{outside:.1f}", deep, text(six[6:]))

    for subject in (entry["subject"] for entry in table(FREESURFER / "measures.csv")):
        result = stored(FREESURFER / f"{subject}_T1.mgz", "structures")
        ours, theirs = result["structures"], voxels(FREESURFER / f"{subject}_{LABELS}.mgz")
        cortex = [
            np.isin(each, PARTS["cortex"].numbers) | (each >= 1000) for each in (ours, theirs)
        ]
        outside = (result["labels"] == 2) & (ndimage.distance_transform_edt(theirs == 0) > 1.5)
        true_ml = [np.isin(theirs, PARTS[name].numbers).sum() / 1000 for name in SIX]
        whole = [overlap(*cortex), cortex[0].sum() / cortex[1].sum(), outside.sum() / 1000]
        ratios = np.divide(_nuclei_ml(result.summary), true_ml)
        scores.append([*whole, *sided_dice(ours, theirs, pairs), *ratios])
        show(subject, scores[-1])
    show("Mean", np.mean(scores, 0))


def protocols() -> None:
    heading("One head under other protocols", "Head", "Protocol", "GM; WM", "The six, mean")
    for subject in SAME_HEADS:
        plain, others = same_head(subject)
        reference = volumes(plain)
        for scan in others:
            change = volumes(scan) / reference - 1
            name = scan.name.removesuffix(".nii.gz")
            row(subject, name, percent(change[1:3]), f"{np.abs(change[3:]).mean():.1%}")


def contrasts() -> None:
    heading("A real T2 in 5 mm slices against the T1", "Person", "CSF; GM; WM")
    changes = []
    for t1 in sorted(CORPUS.glob("test/ds000011/*_T1w.nii.gz")):
        t2 = t1.with_name(t1.name.replace("T1w", "inplaneT2"))
        changes.append(volumes(t2, nuclei=False) / volumes(t1, nuclei=False) - 1)
        row(t1.name[:6], percent(changes[-1]))
    row("Mean", percent(np.mean(changes, 0)))


def ixi() -> None:
    heading("IXI", "Case", "Figure")
    fine, coarse = (
        {name: _tissues_and_nuclei(each) for name, each in corpus_summaries(f"ixi_{mm}mm").items()}
        for mm in (1, 2)
    )
    pairs = sorted(fine.keys() & coarse.keys())
    changes = np.array([coarse[name] / fine[name] - 1 for name in pairs])
    for name, column in (("GM", 1), ("WM", 2), ("hippocampus", 3 + list(SIX).index("hippocampus"))):
        figures = f"{percent(changes[:, column].mean())}; {np.abs(changes[:, column]).mean():.1%}"
        row(f"{len(pairs)} people, 2 mm against 1 mm, {name}: mean; mean absolute", figures)
    theirs = {entry["subject"]: entry["brain_ml"] for entry in table(DATA / "ixi_freesurfer.csv")}
    both = [(ml[1:3].sum(), float(theirs[name[:6]])) for name, ml in coarse.items()]
    row(
        f"{len(both)} people at 2 mm: GM + WM against brain_ml, r",
        text(np.corrcoef(both, rowvar=False)[0, 1]),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (freesurfer, protocols, contrasts, ixi)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()
