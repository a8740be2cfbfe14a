"""The cortical surfaces on real scans:  python benchmarks/surfaces.py [--only CASE ...] [--heads N]

`mindboggle`, `ixi` and `age` need the corpus, which BRAINSEG_CORPUS names. Results are kept in
`benchmarks/results`, and a head takes about a minute.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from cases import BRAINSEG, DATA, RESULTS, heading, overlap, row, text, timed, voxels
from real import MICCAI, Stored, rescans, stored, table
from scipy import ndimage, signal
from scipy.spatial import KDTree

from brainseg_torch.measures.cortex.crossings import crossing_faces
from brainseg_torch.measures.cortex.inflation import flipped_faces
from brainseg_torch.measures.cortex.mesh import Mesh, dot
from brainseg_torch.measures.cortex.regions import NAMES

CORPUS = Path(os.environ.get("BRAINSEG_CORPUS", DATA.parent / "corpus")) / "test"
FREESURFER = DATA / "freesurfer6"
SIDES = {"lh": (2, 3, 1000), "rh": (41, 42, 2000)}  # The ribbon's WM and cortex, and the regions.
Heads = int | None


def read(result: Stored, side: str, name: str) -> np.ndarray:
    """A file's positions or values."""
    return nib.load(result.folder / f"surf/{side}.{name}.gii").darrays[0].data


def signed_distance_mm(solid: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From points (N, 3) to the border of a mask of 1 mm voxels, and negative inside it."""
    box = ndimage.find_objects(ndimage.binary_dilation(solid, iterations=6).astype(np.uint8))[0]
    solid, edt = solid[box], ndimage.distance_transform_edt
    distance = np.where(solid, 0.5 - edt(solid), edt(~solid) - 0.5)
    index = nib.affines.apply_affine(np.linalg.inv(affine), points) - [s.start for s in box]
    return ndimage.map_coordinates(distance, index.T, order=1, mode="nearest")


def _faults(result: Stored, side: str) -> list[float]:
    """Not a sphere; % of faces that cross; % of pial vertices inside the white; flipped faces."""
    faces = nib.load(result.folder / f"surf/{side}.white.surf.gii").agg_data("triangle")
    mesh = Mesh(torch.tensor(faces).long())
    white, pial, sphere = (
        torch.tensor(read(result, side, f"{name}.surf")) for name in ("white", "pial", "sphere.reg")
    )
    crossing = max(float(crossing_faces(mesh.faces, each).float().mean()) for each in (white, pial))
    nearest = KDTree(white).query(pial)[1]
    inside = dot(pial - white[nearest], mesh.normals(white)[nearest]) < -0.01
    flipped = int(flipped_faces(mesh, sphere, margin=0).sum())
    return [not mesh.is_sphere(), 100 * crossing, 100 * float(inside.float().mean()), flipped]


def _against_freesurfer(result: Stored, subject: str, side: str) -> list[float]:
    """The white and the pial surface's distance, and the share of Desikan's labels that agree."""
    ribbon = nib.load(FREESURFER / f"{subject}_ribbon.mgz")
    (wm, cortex, base), is_cortex = SIDES[side], read(result, side, "aparc.label") > 0
    white, pial, sphere = (
        read(result, side, f"{name}.surf")[is_cortex] for name in ("white", "pial", "sphere.reg")
    )
    distances = [
        np.abs(signed_distance_mm(np.isin(ribbon.dataobj, labels), ribbon.affine, points)).mean()
        for labels, points in (([wm], white), ([wm, cortex], pial))
    ]
    standard, desikan = (
        nib.load(DATA / f"fsaverage5/{side}.{name}.gii").darrays[0].data
        for name in ("sphere.surf", "desikan.label")
    )
    labels = voxels(FREESURFER / f"{subject}_aparc+aseg.mgz")
    index = np.argwhere((labels > base) & (labels < base + 100))
    nearest = KDTree(nib.affines.apply_affine(ribbon.affine, index)).query((white + pial) / 2)[1]
    agrees = desikan[KDTree(standard).query(sphere)[1]] + base == labels[tuple(index[nearest].T)]
    return [*distances, agrees.mean()]


def _regional_dice(result: Stored, truth: Path) -> str:
    ours, theirs = result["structures"], voxels(truth)
    dice = {number: overlap(ours == number, theirs == number) for number in NAMES}
    hard = [(dice[1000 + region] + dice[2000 + region]) / 2 for region in (6, 35, 21)]
    return f"{text(np.mean([*dice.values()]))} ({text(hard)})"


def freesurfer(heads: Heads) -> None:
    heading(
        "Against FreeSurfer 6",
        *("Head", "Defects", "Not a sphere; % crossing; % inside; flipped", "White, pial (mm)"),
        *("Desikan", "DKT Dice (entorhinal / insula / pericalcarine)", "Thickness, ours; theirs"),
    )
    for entry in table(FREESURFER / "measures.csv")[:heads]:
        subject = entry["subject"]
        result = stored(FREESURFER / f"{subject}_T1.mgz", "cortex")
        white, pial, agreed = np.mean([_against_freesurfer(result, subject, s) for s in SIDES], 0)
        row(
            subject,
            sum(side["defects"] for side in result.summary["surfaces"].values()),
            "; ".join(f"{worst:.2g}" for worst in np.max([_faults(result, s) for s in SIDES], 0)),
            f"{white:.2f}, {pial:.2f}",
            f"{agreed:.1%}",
            _regional_dice(result, FREESURFER / f"{subject}_aparc.DKTatlas+aseg.mgz"),
            f"{result.summary['thickness_mm']['mean']:.2f}; {entry['mean_thickness_mm']}",
        )


def mindboggle(heads: Heads) -> None:
    heading("Against Mindboggle's experts", "Head", "Dice (entorhinal / insula / pericalcarine)")
    for scan in sorted(CORPUS.glob("mindboggle/*_t1weighted_brain.nii.gz"))[:heads]:
        name = scan.name.partition("_")[0]
        truth = scan.with_name(f"{name}_labels.DKT31.manual.nii.gz")
        result = stored(scan, "cortex")
        name += "" if result.summary["surfaces"] else ", without surfaces"
        row(name, _regional_dice(result, truth))


def _ixi(heads: Heads) -> list[tuple[dict[str, str], Stored]]:
    entries = {entry["subject"]: entry for entry in table(DATA / "ixi_freesurfer.csv")}
    scans = sorted(CORPUS.glob("ixi_1mm/*_T1w.nii.gz"))[:heads]
    return [(entries[scan.name.partition("_")[0]], stored(scan, "cortex")) for scan in scans]


def ixi(heads: Heads) -> None:
    people, names = _ixi(heads), ["mean", *(name for name, _ in NAMES.values())]
    ours = np.array([[r.summary["thickness_mm"][n] for n in names] for _, r in people], float)
    theirs = np.array([[e.get(n, e["mean_thickness_mm"]) for n in names] for e, _ in people], float)
    profiles = [np.corrcoef(a[1:], b[1:])[0, 1] for a, b in zip(ours, theirs, strict=True)]
    heading(f"Thickness of {len(people)} IXI people, against FreeSurfer", "Case", "Figure")
    row("People with surfaces", sum(bool(result.summary["surfaces"]) for _, result in people))
    row("A person's profile over the regions, r", text(np.mean(profiles)))
    row("Mean regional error, mm", f"{np.abs(ours - theirs)[:, 1:].mean():.3f}")
    row("Mean thickness across people, r", text(np.corrcoef(ours[:, 0], theirs[:, 0])[0, 1]))
    row("Mean thickness, ours less theirs, mm", f"{(ours - theirs)[:, 0].mean():+.3f}")


def age(heads: Heads) -> None:
    people = [(entry, result) for entry, result in _ixi(heads) if result.summary["surfaces"]]
    years = [float(entry["age"]) for entry, _ in people]
    maps = np.array(
        [np.hstack([read(r, s, "thickness.fsaverage5.shape") for s in SIDES]) for _, r in people]
    )
    slopes = 10 * np.polyfit(years, maps[:, (maps > 0).all(0)], 1)[0]
    heading(f"Thickness against age, {min(years):.0f} to {max(years):.0f}", "Case", "Figure")
    row("Mean slope, mm per decade", f"{slopes.mean():+.3f}")
    row("Vertices that thin, without smoothing", f"{(slopes < 0).mean():.0%}")


def _in_voxels_of(scan: Path, mm: float) -> Path:
    """The scan with its k-space cut, as if it had been acquired so."""
    image, path = nib.load(scan), RESULTS / f"{scan.stem}_{mm}mm.nii.gz"
    values = image.get_fdata(dtype=np.float32)
    shape = np.rint(values.shape * nib.affines.voxel_sizes(image.affine) / mm).astype(int)
    affine = image.affine @ np.diag([*(values.shape / shape), 1])
    for axis, size in enumerate(shape):
        values = signal.resample(values, size, axis=axis)
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(np.abs(values), affine), path)
    return path


def _mean_mm(scan: Path) -> float:
    return stored(scan, "cortex").summary["thickness_mm"]["mean"]


def resolution(heads: Heads) -> None:
    heading("The same head in 1.5 mm voxels", "Head", "Change in mean thickness, mm")
    for scan in sorted(FREESURFER.glob("*_T1.mgz"))[:heads]:
        row(scan.stem, f"{_mean_mm(_in_voxels_of(scan, 1.5)) - _mean_mm(scan):+.3f}")


def rescan(heads: Heads) -> None:
    heading("Rescans", "Person", "Change in mean thickness, mm")
    for pair in rescans()[:heads]:
        first, second = (_mean_mm(MICCAI / entry["image"]) for entry in pair)
        row(pair[0]["person"], f"{second - first:+.3f}")


def speed(heads: Heads) -> None:
    heading("The whole command", "Head", "Seconds", "GB")
    for scan in sorted(FREESURFER.glob("*_T1.mgz"))[:heads]:
        with tempfile.TemporaryDirectory() as folder:
            seconds, gb = timed([*BRAINSEG, "segment", scan, "--measure", "cortex", "-o", folder])
        row(scan.stem, f"{seconds:.0f}", f"{gb:.1f}")


if __name__ == "__main__":
    cases = {f.__name__: f for f in (freesurfer, mindboggle, ixi, age, resolution, rescan, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--heads", type=int, help="the first so many of each set")
    arguments = parser.parse_args()
    for name in arguments.only:
        cases[name](arguments.heads)
