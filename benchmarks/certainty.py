"""Whether probabilities, standard errors and scores against controls mean what they say."""

import argparse
import csv
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from cases import BRAINSEG, CORPUS, DATA, RESULTS, heading, phantom, remembered, row, voxels
from real import MICCAI, rescans, table
from surfaces import Study
from visits import as_nifti
from whole_heads import SAME_HEADS, same_head, summary_of

import brainseg_torch as bs
from brainseg_torch.io.images import read_image
from brainseg_torch.qc.standard_errors import quantities, standard_errors, with_errors

BINS = 15
Summary = dict[str, Any]


def _calibration(noise: int, bias: int, method: str) -> list[float]:
    folder = phantom(noise, bias)
    result = bs.segment(folder / "T1w.nii.gz", mask=folder / "mask.nii.gz", method=method)
    truth, labels = voxels(folder / "truth.nii.gz"), result.labels.numpy()
    inside = (truth > 0) & (labels > 0)
    sure, is_right = result.posteriors.amax(0).numpy()[inside], (labels == truth)[inside]
    gaps = np.bincount(np.minimum(sure * BINS, BINS - 1).astype(int), sure - is_right)
    return [np.abs(gaps).sum() / len(sure), (sure[~is_right] > 0.99).mean()]


def probabilities() -> None:
    heading("Probabilities", "Phantom", "Expected calibration error", "Wrong voxels over 99% sure")
    for case in ((3, 20), (5, 40), (9, 80)):
        error, share = remembered(f"calibration {case}", lambda c=case: _calibration(*c, "dmc-em"))
        row("{}/{}".format(*case), f"{error:.4f}", f"{share:.1%}")


def _of_today(summary: Summary, scan: Path) -> Summary:
    """A stored summary may be older than the laws."""
    spacing_mm = nib.load(scan).header.get_zooms()[:3]
    return summary | {"standard_errors": standard_errors(summary, spacing_mm)}


def _show(name: str, pairs: Iterable[tuple[Summary, Summary]]) -> None:
    """Each pair's differences, in their standard errors."""
    found: dict[str, list[float]] = {}
    for first, second in pairs:
        before, after = ([*with_errors(each).values()] for each in (first, second))
        for quantity, (a, error_a), (b, error_b) in zip(
            quantities(first), before, after, strict=True
        ):
            if error_a and error_b:
                found.setdefault(quantity.family, []).append((b - a) / np.hypot(error_a, error_b))
    for family, scores in ({"all": np.concatenate([*found.values()])} | found).items():
        within, rms = np.mean(np.abs(scores) <= 1.96), np.sqrt(np.mean(np.square(scores)))
        row(name, family, len(scores), f"{within:.0%}", f"{rms:.2f}")


def errors() -> None:
    heading("Standard errors", "Pairs", "Figures", "Count", "Within 95%", "Root mean square")
    study = Study(RESULTS / "cortex", None)
    scans = ([MICCAI / entry["image"] for entry in pair] for pair in rescans())
    _show(
        "MICCAI's rescans",
        ([_of_today(study.result("rescans", s).summary, s) for s in p] for p in scans),
    )
    pairs = [(plain, other) for plain, others in map(same_head, SAME_HEADS) for other in others]
    _show(
        "same_head", ([_of_today(summary_of(s, "structures"), s) for s in pair] for pair in pairs)
    )


def _with_small_hippocampus(scan: Path) -> Path:
    """`known_loss.py` needs 1 mm, so the head goes there and back."""
    folder, coarse = RESULTS / "controls_loss", read_image(scan).volume
    if not (folder / "truth.json").exists():
        folder.mkdir(exist_ok=True)
        as_nifti(coarse.resampled(1)).to_filename(folder / "fine.nii.gz")
        result = bs.segment(folder / "fine.nii.gz", measure="structures")
        result.save(folder / "result", report=False, overwrite=True)
        words = (
            DATA.parent / "tools/known_loss.py",
            folder / "fine.nii.gz",
            folder / "result",
            folder,
        )
        subprocess.run([sys.executable, *words], check=True)
        plain, lost = (read_image(folder / f"{n}.nii.gz").volume for n in ("as_is", "hippocampus"))
        change = lost.with_data(lost.data - plain.data).onto(coarse).data
        as_nifti(coarse.with_data(coarse.data + change)).to_filename(folder / "patient.nii.gz")
    return folder / "patient.nii.gz"


def controls() -> None:
    """The patient is the first of the people, who is then no control."""
    people = {entry["subject"]: entry for entry in table(DATA / "ixi_freesurfer.csv")}
    scans = sorted(CORPUS.glob("*/ixi_2mm/*.nii.gz"))[: arguments.people]
    rows = [(scan, scan.name[:6], "control") for scan in scans]
    rows += [(_with_small_hippocampus(scans[0]), "patient", "patient")]
    with (path := RESULTS / "controls.csv").open("w") as file:
        csv.writer(file).writerow(["image", "subject", "group", "person", "age", "sex"])
        for scan, name, group in rows:
            own = people.get(person := scans[0].name[:6] if group == "patient" else name, {})
            csv.writer(file).writerow([scan, name, group, person, own.get("age"), own.get("sex")])
    words = "--cohort", path, "--controls", "group=control", "--measure", "structures"
    out = RESULTS / "controls"
    subprocess.run([*BRAINSEG, "segment", *words, "--no-images", "--quiet", "-o", out], check=True)
    with (out / "z_scores.tsv").open() as file:
        *theirs, patient = csv.DictReader(file, delimiter="\t")
    cells = (cell for each in theirs for cell in [*each.values()][1:-1] if cell != "n/a")
    scores = np.array([*cells], float)
    heading("Against controls", "Case", "Figure")
    row(
        f"{len(theirs)} people's {len(scores)} scores beyond ±1.96",
        f"{np.mean(abs(scores) > 1.96):.1%}",
    )
    left = "; ".join(each["Left-Hippocampus"] for each in (theirs[0], patient))
    row("One of them, left hippocampus: as it is; with a quarter lost", left)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (probabilities, errors, controls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--people", type=int, help="the first so many controls")
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part]()
