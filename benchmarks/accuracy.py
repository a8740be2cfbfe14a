"""Accuracy of the bundled model, of every method and of Wels's ablations. It resumes."""

import argparse
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import real
from cases import DATA, dice, heading, overlap, phantom, remembered, row, text, voxels

import brainseg_torch as bs
from brainseg_torch.cli import fast
from brainseg_torch.core.names import METHODS
from brainseg_torch.io.tables import read_cohort

ON_REAL_SCANS = real.tissues, real.structures


@cache
def model(method: str, without: tuple[str, ...] = ()) -> Any:
    changes: dict[str, Any] = {"method": dict.fromkeys(without)}
    if "bias" in without:
        changes["initial_fit"] = {"bias": None}
    return bs.load_model(method=method, config=changes)


def on_phantom(
    folder: Path,
    method: str = "dmc-em",
    *,
    contrasts: str = "T1w",
    masked: bool = True,
    without: tuple[str, ...] = (),
) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        images = [folder / f"{contrast}.nii.gz" for contrast in contrasts.split("+")]
        mask = folder / "mask.nii.gz" if masked else None
        result = bs.segment(images, mask=mask, model=model(method, without))
        truth = voxels(folder / "truth.nii.gz")
        inside, true = truth > 0, [voxels(folder / f"{name}.nii.gz") for name in result.classes]
        field = voxels(folder / f"{contrasts[:3]}_field.nii.gz")
        fields = np.log([field[inside], result.bias[0].numpy()[inside]])
        return {
            "dice": dice(result.labels, truth),
            "field": 0 if "bias" in without else np.corrcoef(fields)[0, 1],
            "rms": np.sqrt(((result.fractions.numpy() - true)[:, inside] ** 2).mean(1)).tolist(),
            "volumes": (
                np.array([*result.volumes_ml.values()]) / np.sum(true, (1, 2, 3), float) * 1000
            ).tolist(),
        }

    return remembered(f"{folder.name} {method} {contrasts} {masked} {without}", compute)


def on_ibsr(method: str, table: str = "cohort") -> str:
    def one(image: Path, label: Path) -> list[float]:
        return remembered(
            f"{image.name} {method}",
            lambda: dice(bs.segment(image, model=model(method)).labels, voxels(label)),
        )

    subjects = read_cohort(DATA / f"ibsr18/{table}.csv")
    return text(np.mean([one(subject.images[0], subject.label) for subject in subjects], 0))


def on_normal_2mm(method: str) -> str:
    scan, mask, crisp = (DATA / f"brainweb/normal_2mm_{n}.nii.gz" for n in ("t1", "mask", "crisp"))

    def compute() -> list[float]:
        labels = bs.segment(scan, mask=mask, model=model(method)).labels
        return dice(labels, voxels(crisp) * (voxels(mask) > 0))

    return text(remembered(f"normal_2mm {method}", compute))


def on_real_head(name: str) -> list[float]:
    labels = bs.segment(DATA / f"scans/{name}.nii.gz", model=model("dmc-em")).labels.numpy()
    reference = voxels(DATA / f"scans/reference_masks/{name}.nii.gz") > 0
    return [overlap(labels > 0, reference), float(reference[labels > 1].mean())]


def with_fast(image: Path, label: Path) -> list[float]:
    """sMRIPrep's command line."""
    with tempfile.TemporaryDirectory() as folder:
        fast.main(["-I", "0", "-N", "-p", "-g", "-S", "1", "-o", f"{folder}/x", str(image)])
        return dice(voxels(Path(folder, "x_pveseg.nii.gz")), voxels(label))


def default(quick: bool) -> None:
    subjects = ["04"] if quick else ["04", "44"]
    heading("The default method", "Case", *(f"Subject {subject}" for subject in subjects))
    for figure in ("dice", "field", "rms", "volumes"):
        row(
            f"T1, true mask: {figure}",
            *(text(on_phantom(phantom(subject=s))[figure]) for s in subjects),
        )
    for contrasts, noise, bias in [(c, 3, 20) for c in ("T1w", "T2w", "PDw", "T1w+T2w+PDw")] + [
        ("T1w", 9, 80)
    ]:
        runs = (
            on_phantom(phantom(noise, bias, s), contrasts=contrasts, masked=False) for s in subjects
        )
        row(f"{contrasts} {noise}/{bias}, whole head", *(text(run["dice"]) for run in runs))
    heading("Real heads", "Scan", "Mask Dice / share of GM and WM inside the reference")
    for name in ("adult", "neck", "child", "hires", "thick"):
        row(name, text(remembered(name, lambda name=name: on_real_head(f"{name}_T1w"))))
    row("IBSR, all ten: Dice", on_ibsr("dmc-em"))
    row("IBSR, test.csv: Dice", on_ibsr("dmc-em", "test"))
    subjects = read_cohort(DATA / "ibsr18/cohort.csv")
    scores = remembered("fast", lambda: [with_fast(s.images[0], s.label) for s in subjects])
    row("IBSR, all ten, brainseg-fast: Dice", text(np.mean(scores, 0)))


def methods(quick: bool) -> None:
    heading("Methods", "Data", *METHODS)
    row("IBSR test.csv", *(on_ibsr(method, "test") for method in METHODS))
    row("normal_2mm", *map(on_normal_2mm, METHODS))
    for noise, bias in [(5, 40)] if quick else [(3, 20), (5, 40), (9, 80)]:
        runs = (on_phantom(phantom(noise, bias), method) for method in METHODS)
        row(f"Phantom {noise}/{bias}", *(text(run["dice"]) for run in runs))


def ablations(quick: bool) -> None:
    heading("Ablations, phantom 5/40", "Prior", "All terms", "No MRF", "No bias", "Neither")
    priors = {
        "none": ("hmrf-em", ("prior",)),
        "atlas": ("hmrf-em", ()),
        "prior network": ("dmc-em", ()),
    }
    for name, (method, always) in priors.items():
        removals = [(), ("spatial",), ("bias",), ("spatial", "bias")]
        runs = (on_phantom(phantom(5, 40), method, without=always + each) for each in removals)
        row(name, *(text(run["dice"]) for run in runs))


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (*ON_REAL_SCANS, default, methods, ablations, real.protocol)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="fewer phantoms")
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part](arguments.quick)
