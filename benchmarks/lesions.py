"""The lesion detector on people that it never saw, on healthy heads, and on synthetic lesions."""

import argparse
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from cases import CORPUS, DATA, RESULTS, heading, overlap, phantom, remembered, row, text, voxels
from scipy import ndimage
from visits import synthetic_balls

import brainseg_torch as bs
from brainseg_torch.evaluation.lesionwise import lesionwise_scores
from brainseg_torch.io.configs import read_config
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.real_lesions import (
    healthy_examples,
    patient_visits,
    train_default_detector,
)

FOLDER = DATA / "lesions"
PEOPLE = "P18", "P14", "P39"


def scored(name: str, contrasts: str, model: Any = None) -> list[float]:
    """Dice, lesion-wise F1, and the volumes found and true in ml."""
    scans = [FOLDER / f"{name}_{contrast}.nii.gz" for contrast in contrasts.split("+")]
    result, truth = (
        bs.segment(scans, model=model, measure="lesions"),
        voxels(FOLDER / f"{name}_lesions.nii.gz") > 0,
    )
    found, voxel_ml = result.images["lesions"] > 0, abs(np.linalg.det(result.affine)) / 1000
    f1 = lesionwise_scores(found, torch.from_numpy(truth))["lesion_f1"]
    return [
        overlap(found.numpy(), truth),
        f1,
        int(found.sum()) * voxel_ml,
        int(truth.sum()) * voxel_ml,
    ]


def show(name: str, contrasts: str, model: Any = None) -> None:
    dice, f1, *volumes = remembered(
        f"lesions {name} {contrasts}", lambda: scored(name, contrasts, model)
    )
    row(name, contrasts, text(dice), text(f1), "{:.1f} of {:.1f}".format(*volumes))


def unseen() -> None:
    """Train the bundled recipe's detector again without each person."""
    heading("Each person left out", "Visit", "Scans", "Dice", "Lesion-wise F1", "ml")
    model, corpus = bs.load_model(), Corpus(DATA, CORPUS / "train")
    if not (path := RESULTS / "lesion_examples.pt").exists():
        visits = {name: patient_visits(model, each) for name, each in corpus.patients().items()}
        torch.save((visits, healthy_examples(model, corpus)), path)
    visits, healthy = torch.load(path, weights_only=False)
    steps = read_config("train_default_model")["bundled"]["default_model"]["lesion_steps"]
    for person in PEOPLE:
        others = {name: each for name, each in visits.items() if name[:3] != person}
        loop = Loop(Path(RESULTS, "lesion_folds", person), progress=False)
        model.lesions = train_default_detector(others, healthy, corpus.lesion_masks(), loop, steps)
        for flair in sorted(FOLDER.glob(f"{person}_*_FLAIR.nii.gz")):
            for contrasts in ("FLAIR+T1w", "FLAIR"):
                show(flair.name.removesuffix("_FLAIR.nii.gz"), contrasts, model)


def healthy() -> None:
    heading("Healthy heads, T1 alone", "Scan", "ml")
    scans = [DATA / f"scans/{name}_T1w.nii.gz" for name in ("child", "adult")]
    for scan in [*scans, *sorted(CORPUS.glob("test/ds000011/*_T1w.nii.gz"))]:
        found = remembered(
            f"healthy {scan.name}",
            lambda s=scan: bs.segment(s, measure="lesions").summary["lesions"],
        )
        row(scan.name, found["volume_ml"])


def clinic() -> None:
    heading("Clinical scans", "Person", "Scans", "Dice", "Lesion-wise F1", "ml")
    for name in ("clinic252", "clinic465"):
        for contrasts in ("FLAIR+T1w", "FLAIR"):
            show(name, contrasts)


def _simulated(lesion_ml: float) -> list[float]:
    """The GM and lesion volumes of the phantom, with a FLAIR that has a rim of 1.5 mm."""
    folder = phantom()
    csf, gm, wm = (voxels(folder / f"{name}.nii.gz") for name in ("csf", "gm", "wm"))
    t1, rng = nib.load(folder / "T1w.nii.gz"), np.random.default_rng(0)
    ventricles = np.isin(bs.segment(t1, measure="structures").images["structures"], (4, 43))
    rim = (2 - ndimage.distance_transform_edt(~ventricles)).clip(0, 0.5) * 2 * wm
    fraction = 0 * wm
    if lesion_ml:
        fraction = synthetic_balls(torch.from_numpy(wm > 0.9), torch.linspace(2.5, 7.2, 36), 0)[
            0
        ].numpy()
    flair = (0.2 * csf + 1.25 * gm + wm + 0.5 * rim + 0.75 * fraction) * voxels(
        folder / "T2w_field.nii.gz"
    )
    flair = np.abs(flair + rng.normal(0, 0.04, flair.shape)) * (csf + gm + wm > 0.5)
    scans = [
        nib.Nifti1Image(a.astype("f4"), t1.affine)
        for a in (t1.get_fdata() * (1 - 0.3 * fraction), flair)
    ]
    result = bs.segment(scans, measure="lesions")
    return [
        result.volumes_ml["gm"],
        result.summary["lesions"]["volume_ml"],
        float(fraction.sum()) / 1000,
    ]


def simulated() -> None:
    heading("The phantom, T1 and FLAIR", "GM, ml", "Lesions found, ml", "Painted, ml")
    for lesion_ml in (0, 20):
        row(*np.round(remembered(f"painted {lesion_ml}", lambda ml=lesion_ml: _simulated(ml)), 2))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clinic, healthy, simulated, unseen)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()
