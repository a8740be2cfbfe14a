"""The size of a 1 mm head's result, and how far its files are from the values in memory."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from cases import DATA, heading, row, voxels

import brainseg_torch as bs

GROUPS = {
    "Displacement fields": "mni/*_mni.nii.gz",
    "ITK transforms": "mni/*.h5",
    "Maps in standard space": "mni/*",
    "Surfaces": "surf/*",
    "Corrected scan": "corrected*",
    "Bias field": "bias*",
    "Probabilities": "prob_*",
    "Partial volumes": "pve_*",
    "Page": "report.html",
    "The rest": "*",
}


def megabytes(folder: Path) -> list[float]:
    """Of each group. A file counts in the first that it fits."""
    sizes = dict.fromkeys(GROUPS, 0.0)
    for path in filter(Path.is_file, folder.rglob("*")):
        group = next(name for name, pattern in GROUPS.items() if path.match(pattern))
        sizes[group] += path.stat().st_size / 1e6
    return list(sizes.values())


def errors(result: bs.Result, folder: Path) -> None:
    heading("Files against memory", "File", "Largest error")
    for name in ("corrected", "bias"):
        exact = getattr(result, name)[0].cpu().numpy()
        ratio = voxels(folder / f"{name}.nii.gz")[exact != 0] / exact[exact != 0]
        row(name, f"{np.abs(ratio - 1).max():.3%}")
    voxel_ml = abs(np.linalg.det(result.affine)) / 1000
    for index, name in enumerate(result.classes):
        for kind, exact in (("prob", result.posteriors), ("pve", result.fractions)):
            stored = voxels(folder / f"{kind}_{name}.nii.gz")
            row(f"{kind}_{name}", f"{np.abs(stored - exact[index].cpu().numpy()).max():.5f}")
        gap_ml = stored.sum(dtype=float) * voxel_ml - result.volumes_ml[name]
        row(f"The sum of pve_{name}", f"{abs(gap_ml):.3f} ml")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path, default=DATA / "freesurfer6/sub-01_T1.mgz")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="write the results here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        out = arguments.keep or Path(temporary)
        plain = bs.segment(arguments.scan)
        plain.save(out / "Default", overwrite=True)
        errors(plain, out / "Default")
        measured = bs.segment(arguments.scan, measure="all")
        measured.save(out / "All measures", overwrite=True)
        measured.save(out / "All, without images", images=False, overwrite=True)
        runs = "Default", "All measures", "All, without images"
        columns = [megabytes(out / run) for run in runs]
    heading(f"Megabytes, for a scan of {arguments.scan.stat().st_size / 1e6:.1f}", "Files", *runs)
    for name, *sizes in zip(GROUPS, *columns, strict=True):
        row(name, *(f"{size:.1f}" if size else "" for size in sizes))
    row("In all", *(f"{sum(column):.1f}" for column in columns))
    scan_mb = arguments.scan.stat().st_size / 1e6
    row("Over the scan", *(f"{sum(column) / scan_mb:.1f}x" for column in columns))
