"""The lesion detector on patients, on healthy heads, and on synthetic lesions."""

import argparse
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from cases import CORPUS, DATA, heading, overlap, phantom, remembered, row, text, voxels
from scipy import ndimage
from visits import as_nifti, synthetic_balls

import brainseg_torch as bs
from brainseg_torch.evaluation.lesionwise import lesionwise_scores
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.simulation.healthy_flair import HealthyFlair

FOLDER = DATA / "lesions"


def scored(name: str, contrasts: str) -> list[float]:
    """Dice, lesion-wise F1, and the volumes found and true in ml."""
    scans = [FOLDER / f"{name}_{contrast}.nii.gz" for contrast in contrasts.split("+")]
    result, truth = (
        bs.segment(scans, measure="lesions"),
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


def show(name: str, contrasts: str) -> None:
    dice, f1, *volumes = remembered(f"lesions {name} {contrasts}", lambda: scored(name, contrasts))
    row(name, contrasts, text(dice), text(f1), "{:.1f} of {:.1f}".format(*volumes))


def patients() -> None:
    heading("People that it trained on", "Visit", "Scans", "Dice", "Lesion-wise F1", "ml")
    for name in ("P14_visit1", "P18_visit1", "P39_visit1"):
        show(name, "FLAIR+T1w")


def _spared_side(mask: Path) -> list[float]:
    """The lesions' count and ml in the other hemisphere, over 10 mm from the glioma."""
    scans = [mask.with_name(mask.name.replace("mask", name)) for name in ("T1w", "FLAIR")]
    result, tumour = bs.segment(scans, lesion=mask, measure="lesions"), voxels(mask) > 0
    across = np.arange(len(tumour))[:, None, None] - ndimage.center_of_mass(result.mask.numpy())[0]
    spared = (across * (across * tumour).sum() < 0) & ~ndimage.binary_dilation(
        tumour, iterations=10
    )
    found = (result.images["lesions"].numpy() > 0) & spared
    return [ndimage.label(found, np.ones((3, 3, 3)))[1], found.sum() / 1000]


@torch.no_grad()
def _with_healthy_flair(t1: Path) -> list[float]:
    model, image = bs.load_model(), read_image(t1).volume
    found = model([image])
    head = Head(model, [image], found, found.prepared.lesion)
    flair = HealthyFlair(1000)(head.corrected, head.fractions, head.anatomy) * (head.labels > 0)
    scans = [t1, as_nifti(head.corrected.with_data(flair[None]))]
    lesions = bs.segment(scans, model=model, measure="lesions").summary["lesions"]
    return [lesions["count"], lesions["volume_ml"]]


def flairs() -> None:
    heading("T1 and FLAIR where there should be no lesion", "Scan", "Lesions", "ml")
    for mask in sorted(CORPUS.glob("test/gliomas/*_mask.nii.gz")):
        row(f"{mask.name}, the other side", *remembered(mask.name, partial(_spared_side, mask)))
    for t1 in sorted(CORPUS.glob("test/ds000011/*_T1w.nii.gz"))[:2]:
        found = remembered(f"flair {t1.name}", partial(_with_healthy_flair, t1))
        row(f"{t1.name}, with a simulated FLAIR", *found)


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
    parts = {part.__name__: part for part in (clinic, patients, healthy, flairs, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()
