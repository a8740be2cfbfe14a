"""Registration to the template, side by side with ANTs's SyN. It resumes."""

import os
import time
from itertools import combinations
from pathlib import Path

import ants
import numpy as np
from cases import BRAINSEG, DATA, RESULTS, heading, remembered, row, text, timed, voxels
from real import MICCAI, SIX, Stored, sided_dice, table

TEMPLATE = DATA / "mni/icbm152_2009c_asym_brain.nii.gz"
OUT = RESULTS / "standard_space"


def carried(entry: dict[str, str], transforms: list[str], name: str) -> Path:
    """The experts' labels on the template, moved by ANTs under either tool's transforms."""
    template, labels = (ants.image_read(str(path)) for path in (TEMPLATE, MICCAI / entry["label"]))
    moved = ants.apply_transforms(template, labels, transforms, interpolator="nearestNeighbor")
    ants.image_write(moved.astype("uint8"), str(path := OUT / f"{entry['subject']}_{name}.nii.gz"))
    return path


def both(entry: dict[str, str]) -> dict[str, list[float]]:
    """Seconds for SyN alone, and for our whole command, from the raw scan to the files."""
    scan, started = MICCAI / entry["image"], time.perf_counter()
    fixed, moving = (ants.image_read(str(path)) for path in (TEMPLATE, scan))
    theirs = ants.registration(fixed, moving, type_of_transform="SyN")["fwdtransforms"]
    seconds = time.perf_counter() - started
    out = OUT / entry["subject"]  # A folder that mixed the two kinds of run would be warned about.
    words = "segment", scan, "-o", out, "--no-report", "--overwrite", "--quiet"
    plain, whole = (timed([*BRAINSEG, *words, *more])[0] for more in ([], ["--measure", "mni"]))
    result = Stored(out / entry["subject"])
    carried(entry, theirs, "syn")
    carried(entry, [str(result.folder / "mni/to_mni.nii.gz")], "ours")
    kept = [
        result[f"mni/{n}_modulated"].sum(dtype=float) / 1000 / result.summary["volumes_ml"][n]
        for n in ("gm", "wm")
    ]
    quality = result.summary["mni"]
    return {
        "seconds": [seconds, whole, whole - plain],
        "checks": [*kept, quality["jacobian_min"], quality["round_trip_mm"]],
    }


if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    people = [entry for entry in table(MICCAI / "test.csv") if entry["subject"] == entry["person"]]
    runs = [remembered(f"mni {each['subject']}", lambda each=each: both(each)) for each in people]
    heading("Dice between people in standard space", "Tool", "Cortical regions", "Deep structures")
    for tool in ("syn", "ours"):
        maps = [voxels(OUT / f"{each['subject']}_{tool}.nii.gz") for each in people]
        regions = [n for n in range(100, 208) if all((each == n).any() for each in maps)]
        groups = [(regions, regions), (deep := [n for pair in SIX.values() for n in pair], deep)]
        row(
            tool,
            *map(text, np.mean([sided_dice(a, b, groups) for a, b in combinations(maps, 2)], 0)),
        )
    print(
        "\nSeconds of SyN, of our command, and of that less the tissues:",
        np.mean([r["seconds"] for r in runs], 0).round(1),
    )
    print(
        "Modulated over native GM and WM, least Jacobian, round trip in mm:",
        *(text(r["checks"]) for r in runs),
        sep="\n",
    )
