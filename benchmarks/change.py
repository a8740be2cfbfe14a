"""`longitudinal` on rescans, and on known change. It resumes."""

from typing import Any

import numpy as np
import torch
from cases import DATA, heading, remembered, row
from real import MICCAI, rescans, stored
from visits import as_nifti, atrophy, rescanned, scaling, synthetic_balls

import brainseg_torch as bs
from brainseg_torch.io.images import read_image

BRAIN, SCALE = "brain_volume_change_percent", "scale_correction_percent"
HEAD = DATA / "freesurfer6/sub-01_T1.mgz"


def change(*visits: Any, measure: str = "") -> dict[str, Any]:
    return bs.longitudinal(visits, model=MODEL, measure=measure).changes[0]


def shrunk(percent: float) -> list[float]:
    scan, folder = read_image(HEAD).volume, stored(HEAD, "structures").folder
    brain = sum(read_image(folder / f"pve_{n}.nii.gz").volume.data for n in ("gm", "wm"))
    shift, true = atrophy(scan.with_data(brain), percent) if percent else (0, 0.0)
    return [true, change(HEAD, as_nifti(rescanned(scan, 7, shift)))[BRAIN]]


def shaded() -> list[float]:
    """One acquisition, with and without the scanner's correction of its coil's field."""
    found = change(*(DATA / f"scans/coil_{name}_T1w.nii.gz" for name in ("normalised", "raw")))
    return [0, found[BRAIN], 0, found[SCALE]]


def drifted(percent: float) -> list[float]:
    """The whole head larger by that much a side."""
    scan = read_image(HEAD).volume
    shift = scaling(scan, 1 + percent / 100)
    found = change(HEAD, as_nifti(rescanned(scan, 7, shift)))
    return [0, found[BRAIN], 100 * ((1 + percent / 100) ** 3 - 1), found[SCALE]]


def cerebellar(percent: float) -> list[float]:
    """The true and the measured change of the cerebellum's cortex, and the cerebrum's."""
    scan = read_image(HEAD).volume
    labels = read_image(HEAD.with_name("sub-01_aparc+aseg.mgz")).volume.data
    whole, cortex = (torch.isin(labels, torch.tensor(n)) for n in ([7, 8, 46, 47], [8, 47]))
    shift, _ = atrophy(scan.with_data(whole.float()), percent)
    true = 100 * (
        scan.with_data(cortex.float()).sample(scan.points_mm() + shift).sum() / cortex.sum() - 1
    )
    found = change(HEAD, as_nifti(rescanned(scan, 7, shift)), measure="structures")
    return [float(true)] + [
        np.mean(
            [found["structures_change_percent"][f"{s}-{name}-Cortex"] for s in ("Left", "Right")]
        )
        for name in ("Cerebellum", "Cerebral")
    ]


def new_lesions(seed: int) -> list[int]:
    """Lesions added, found, and falsely found. The detector has trained on this person."""
    path = DATA / "lesions/P18_visit1_FLAIR.nii.gz"
    scan = read_image(path).volume
    white = (
        read_image(
            stored(path.with_name("P18_visit1_T1w.nii.gz"), "structures").folder / "labels.nii.gz"
        ).volume.data[0]
        == 3
    )
    fraction, centres = synthetic_balls(white, torch.linspace(2, 4, 12), seed)
    later = rescanned(scan.with_data(scan.data * (1 + 0.45 * fraction)), seed)
    marks = rescanned(scan.with_data(fraction[None]), seed, plain=True)
    found = change(path, as_nifti(later), measure="lesions")["lesions"]["new"]
    places = torch.tensor([each["centre_mm"] for each in found]).view(-1, 3).T
    hits = int((marks.sample(places)[0] > 0.2).sum())
    return [len(centres), hits, len(found) - hits]


if __name__ == "__main__":
    MODEL = bs.load_model()
    heading("Rescans", "Pair", "Brain, %", "Hippocampi, %", "OASIS's eTIV, %", "Likeness")
    for a, b in rescans():
        scans = MICCAI / a["image"], MICCAI / b["image"]
        found = remembered(
            f"change {a['subject']}", lambda s=scans: change(*s, measure="structures")
        )
        sides = [found["structures_change_percent"][f"{s}-Hippocampus"] for s in ("Left", "Right")]
        skull = 100 * (float(b["oasis_etiv_ml"]) / float(a["oasis_etiv_ml"]) - 1)
        row(a["person"], found[BRAIN], np.round(sides, 2), f"{skull:.2f}", found["likeness"])
    print(
        "\nThe last pair in the other order:",
        remembered("change back", lambda: change(*scans[::-1]))[BRAIN],
    )
    others = remembered(
        "change others", lambda: change(MICCAI / "1003.nii.gz", MICCAI / "1004.nii.gz")
    )
    print("Two people:", others["likeness"], others["warnings"])
    heading("Known atrophy", "True, %", "Measured, %")
    for percent in (0, 0.5, 1, 3):
        row(*np.round(remembered(f"atrophy {percent}", lambda p=percent: shrunk(p)), 3))
    heading("Atrophy of the cerebellum", "True, %", "Measured, %", "The cerebral cortex, %")
    row(*np.round(remembered("cerebellar atrophy", lambda: cerebellar(2)), 3))
    heading("No change", "Case", "True, %", "Measured, %", "True scale, %", "Measured scale, %")
    row("A coil's shading", *np.round(remembered("change shading", shaded), 3))
    row("Drift", *np.round(remembered("change drift", lambda: drifted(0.4)), 3))
    heading("New lesions of 33 to 270 µl", "Painted", "Found", "False")
    for seed in (1, 2):
        row(*remembered(f"new lesions {seed}", lambda s=seed: new_lesions(s)))
