"""The cortical surfaces on real scans:  python benchmarks/surfaces.py [--only CASE ...] [--heads N]

A head's result is read from `RESULTS/SET/SCAN`, which `brainseg segment SCANS --measure cortex -o
RESULTS/SET` writes. `--results` names that folder, and the sets are those of `SETS`. A missing
result is computed there, in about a minute. BRAINSEG_CORPUS names the corpus.

`peer` runs only when asked for. It needs CAT_SURF_PYTHON: see `surface_peer.py`.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from cases import BRAINSEG, CORPUS, DATA, RESULTS, ROOT, heading, overlap, row, text, timed, voxels
from real import MICCAI, Stored, rescans, table
from scipy import ndimage, signal
from scipy.spatial import KDTree

from brainseg_torch.export.freesurfer.parcellations import APARC, annotations, in_volume
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.measures.cortex.crossings import Interior, crossing_faces
from brainseg_torch.measures.cortex.inflation import flipped_faces
from brainseg_torch.measures.cortex.mesh import Mesh
from brainseg_torch.measures.cortex.regions import BASES, DESIKAN_REGIONS, NAMES, REGIONS

FREESURFER = DATA / "freesurfer6"
SETS = {
    "freesurfer6": (FREESURFER, "*_T1.mgz"),
    "ixi_1mm": (CORPUS / "test/ixi_1mm", "*_T1w.nii.gz"),
    "mindboggle": (CORPUS / "test/mindboggle", "*_t1weighted_brain.nii.gz"),
    "ds002748": (CORPUS / "test/ds002748", "*_T1w.nii.gz"),
    "ds000011": (CORPUS / "test/ds000011", "*_T1w.nii.gz"),
}
SIDES = {"lh": (2, 3, 1000), "rh": (41, 42, 2000)}  # The ribbon's WM and cortex, and the regions.
DICE = "DKT Dice (entorhinal / insula / pericalcarine)"


def stem(scan: Path) -> str:
    return scan.name.partition(".")[0]


@dataclass(frozen=True)
class Study:
    """A folder of results, and how many heads of each set to use."""

    folder: Path
    heads: int | None

    def scans(self, name: str) -> list[Path]:
        folder, pattern = SETS[name]
        if not (found := sorted(folder.glob(pattern))):
            raise SystemExit(f"{folder} holds no {pattern}. Set BRAINSEG_DATA and BRAINSEG_CORPUS.")
        return found[: self.heads]

    def result(self, name: str, scan: Path) -> Stored:
        folder = self.folder / name / stem(scan)
        if not (folder / "summary.json").exists():
            command = [*BRAINSEG, "segment", scan, "--measure", "cortex", "-o", folder.parent]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return Stored(folder)

    def results(self, name: str) -> list[tuple[str, Stored]]:
        """Each with its person's name."""
        return [(stem(s).partition("_")[0], self.result(name, s)) for s in self.scans(name)]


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
    """Not a sphere; % of faces that cross; pial vertices inside the white; flipped faces."""
    faces = nib.load(result.folder / f"surf/{side}.white.surf.gii").agg_data("triangle")
    mesh = Mesh(torch.tensor(faces).long())
    white, pial, sphere = (
        torch.tensor(read(result, side, f"{name}.surf")) for name in ("white", "pial", "sphere.reg")
    )
    crossing = max(float(crossing_faces(mesh.faces, each).float().mean()) for each in (white, pial))
    inside = int(Interior(mesh.faces, white).contains(pial[(pial != white).any(1)]).sum())
    flipped = int(flipped_faces(mesh, sphere, margin=0).sum())
    return [not mesh.is_sphere(), 100 * crossing, inside, flipped]


def meshes(study: Study) -> None:
    heading(
        "Every mesh: the worst hemisphere of each set",
        *("Set", "Heads with surfaces", "Defects: median; most", "Not a sphere", "% crossing"),
        *("Pial vertices inside the white", "Flipped faces"),
    )
    for name in SETS:
        results = [result for _, result in study.results(name)]
        found = [result for result in results if result.summary["surfaces"]]
        if not found:
            row(name, f"0 of {len(results)}")
            continue
        defects = [side["defects"] for r in found for side in r.summary["surfaces"].values()]
        worst = np.max([_faults(result, side) for result in found for side in SIDES], 0)
        counts = f"{len(found)} of {len(results)}", f"{np.median(defects):.0f}; {max(defects)}"
        row(name, *counts, *(f"{value:.3g}" for value in worst))


def _distances_mm(
    ribbon: nib.MGHImage, side: str, white: np.ndarray, pial: np.ndarray
) -> list[float]:
    """Each surface's mean distance to its border in FreeSurfer's ribbon."""
    wm, cortex, _ = SIDES[side]
    return [
        np.abs(signed_distance_mm(np.isin(ribbon.dataobj, labels), ribbon.affine, points)).mean()
        for labels, points in (([wm], white), ([wm, cortex], pial))
    ]


def _against_freesurfer(result: Stored, subject: str, side: str) -> list[float]:
    """The white and pial surfaces' distances, and the fraction of Desikan labels that agree."""
    ribbon = nib.load(FREESURFER / f"{subject}_ribbon.mgz")
    base, is_cortex = SIDES[side][2], read(result, side, "aparc.label") > 0
    white, pial, sphere = (
        read(result, side, f"{name}.surf")[is_cortex] for name in ("white", "pial", "sphere.reg")
    )
    standard, desikan = (
        nib.load(DATA / f"fsaverage5/{side}.{name}.gii").darrays[0].data
        for name in ("sphere.surf", "desikan.label")
    )
    labels = voxels(FREESURFER / f"{subject}_aparc+aseg.mgz")
    index = np.argwhere((labels > base) & (labels < base + 100))
    nearest = KDTree(nib.affines.apply_affine(ribbon.affine, index)).query((white + pial) / 2)[1]
    agrees = desikan[KDTree(standard).query(sphere)[1]] + base == labels[tuple(index[nearest].T)]
    return [*_distances_mm(ribbon, side, white, pial), agrees.mean()]


def _dice(ours: np.ndarray, truth: Path, regions: Iterable[int]) -> list[float]:
    """The mean over the regions, and three that are hard."""
    theirs = voxels(truth)
    ours, theirs = (labels[(ours > 1000) | (theirs > 1000)] for labels in (ours, theirs))
    dice = {
        n: np.mean([overlap(ours == base + n, theirs == base + n) for base in BASES.values()])
        for n in regions
    }
    return [np.mean([*dice.values()]), *(dice[n] for n in (6, 35, 21))]


def _regional_dice(result: Stored, truth: Path) -> list[float]:
    return _dice(result["structures"], truth, REGIONS)


def _desikan_dice(result: Stored, truth: Path) -> list[float]:
    """Of the regions as `brainseg export` writes them into `aparc+aseg.mgz`."""
    stored = StoredResult.open(result.folder, measure="cortex")
    numbers = stored.structures.grid.to_file(in_volume(stored, annotations(stored)[APARC].sides))
    return _dice(numbers.numpy(), truth, DESIKAN_REGIONS)


def _dice_text(dice: list[float]) -> str:
    return f"{text(dice[0])} ({text(dice[1:])})"


def _mean_mm(result: Stored) -> float:
    return result.summary["thickness_mm"]["mean"]


def freesurfer(study: Study) -> None:
    heading(
        "Against FreeSurfer 6",
        *("Head", "White; pial (mm)", "Desikan", DICE, "The same for Desikan"),
        "Thickness, ours; theirs (mm)",
    )
    theirs = {e["subject"]: e["mean_thickness_mm"] for e in table(FREESURFER / "measures.csv")}
    figures = {}
    for subject, result in study.results("freesurfer6"):
        if not result.summary["surfaces"]:
            row(subject, "no surfaces")
            continue
        figures[subject] = [
            *np.mean([_against_freesurfer(result, subject, side) for side in SIDES], 0),
            *_regional_dice(result, FREESURFER / f"{subject}_aparc.DKTatlas+aseg.mgz"),
            *_desikan_dice(result, FREESURFER / f"{subject}_aparc+aseg.mgz"),
            *(_mean_mm(result), float(theirs[subject])),
        ]
    figures["Mean"] = np.mean([*figures.values()], 0)
    for name, (white, pial, agreed, *dice, ours_mm, theirs_mm) in figures.items():
        overlaps = _dice_text(dice[:4]), _dice_text(dice[4:])
        thickness = f"{ours_mm:.2f}; {theirs_mm:.2f}"
        row(name, f"{white:.2f}; {pial:.2f}", f"{agreed:.1%}", *overlaps, thickness)


def mindboggle(study: Study) -> None:
    heading("Against Mindboggle's experts", "Head", DICE)
    found = []
    for name, result in study.results("mindboggle"):
        truth = SETS["mindboggle"][0] / f"{name}_labels.DKT31.manual.nii.gz"
        found.append(_regional_dice(result, truth))
        row(name + ("" if result.summary["surfaces"] else ", no surfaces"), _dice_text(found[-1]))
    row("Mean", _dice_text(np.mean(found, 0)))


def _ixi(study: Study) -> list[tuple[dict[str, str], Stored]]:
    entries = {entry["subject"]: entry for entry in table(DATA / "ixi_freesurfer.csv")}
    return [(entries[name], result) for name, result in study.results("ixi_1mm")]


def ixi(study: Study) -> None:
    people, names = _ixi(study), [name for name, _ in NAMES.values()]
    ours = np.array([[r.summary["thickness_mm"][n] for n in names] for _, r in people], float)
    theirs = np.array([[entry[name] for name in names] for entry, _ in people], float)
    is_given = ~np.isnan(ours)
    profiles = [
        np.corrcoef(a[k], b[k])[0, 1] for a, b, k in zip(ours, theirs, is_given, strict=True)
    ]
    means = np.array([(_mean_mm(r), entry["mean_thickness_mm"]) for entry, r in people], float).T
    heading(f"Thickness of {len(people)} IXI people, against FreeSurfer", "Case", "Figure")
    row("People with surfaces", sum(bool(result.summary["surfaces"]) for _, result in people))
    row("Regions without a thickness", (~is_given).sum())
    row("A person's profile over the regions, r", text(np.mean(profiles)))
    row("Mean regional error, mm", f"{np.abs(ours - theirs)[is_given].mean():.3f}")
    row("Mean thickness across people, r", text(np.corrcoef(means)[0, 1]))
    row("Mean thickness, ours less theirs, mm", f"{(means[0] - means[1]).mean():+.3f}")


def age(study: Study) -> None:
    """Runs the manual's own example, which leaves its picture in the folder of results."""
    people = [(entry, result) for entry, result in _ixi(study) if result.summary["surfaces"]]
    years = [float(entry["age"]) for entry, _ in people]
    blocks = re.findall(r"```py\n(.*?)```", (ROOT / "docs/surfaces.md").read_text("utf-8"), re.S)
    example, found = next(block for block in blocks if "participants.csv" in block), {}
    lines = [f"{result.folder.name},{entry['age']}" for entry, result in people]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("out").symlink_to(study.folder / "ixi_1mm")
        Path("participants.csv").write_text("\n".join(["subject,age", *lines]))
        exec(example, found)
        (study.folder / "age.png").write_bytes(Path("age.png").read_bytes())
    slopes = 10 * np.polyfit(years, found["maps"], 1)[0]
    title = f"Left thickness against age: {len(years)} people, {min(years):.0f} to {max(years):.0f}"
    heading(title, "Case", "Figure")
    row("Mean slope, mm per decade", f"{slopes.mean():+.3f}")
    row("Vertices that thin", f"{(slopes < 0).mean():.0%}")


def _in_voxels_of(scan: Path, mm: float, folder: Path) -> Path:
    """The scan with its k-space cut, as if it had been acquired so."""
    image, path = nib.load(scan), folder / f"{stem(scan)}.nii"
    values = image.get_fdata(dtype=np.float32)
    shape = np.rint(values.shape * nib.affines.voxel_sizes(image.affine) / mm).astype(int)
    affine = image.affine @ np.diag([*(values.shape / shape), 1])
    for axis, size in enumerate(shape):
        values = signal.resample(values, size, axis=axis)
    nib.save(nib.Nifti1Image(np.abs(values), affine), path)
    return path


def resolution(study: Study, sizes_mm: Sequence[float] = (1.5, 2)) -> None:
    heading("Mean thickness, less that at 1 mm", "Head", *(f"{mm} mm voxels" for mm in sizes_mm))
    for scan in study.scans("freesurfer6"):
        with tempfile.TemporaryDirectory() as folder:
            coarse = [
                study.result(f"{mm}mm", _in_voxels_of(scan, mm, Path(folder))) for mm in sizes_mm
            ]
        fine_mm = _mean_mm(study.result("freesurfer6", scan))
        means = map(_mean_mm, coarse)
        row(stem(scan), *(f"{mm - fine_mm:+.3f}" if mm and fine_mm else "none" for mm in means))


def thinning(study: Study) -> None:
    """It reads the scans that `disease.py --only known_loss` has written."""
    heading("A known loss of cortex", "Head", "The share that the surfaces' volume shows")
    for scan in study.scans("freesurfer6"):
        folder = RESULTS / "known_loss" / stem(scan).partition("_")[0]
        if (folder / "truth.json").exists():
            results = (
                study.result("freesurfer6", scan),
                study.result(folder.name, folder / "cortex.nii.gz"),
            )
            before, after = (
                sum(ml for name, ml in each.summary["cortex_ml"].items() if "-lh-" in name)
                for each in results
            )
            true = json.loads((folder / "truth.json").read_text())["cortex"]
            row(folder.name, f"{(before - after) / true:.2f}")


def rescan(study: Study) -> None:
    heading("Rescans", "Person", "Change in mean thickness, mm")
    for pair in rescans()[: study.heads]:
        first, second = (_mean_mm(study.result("rescans", MICCAI / e["image"])) for e in pair)
        row(pair[0]["person"], f"{second - first:+.3f}")


def speed(study: Study) -> None:
    heading("The whole command", "Head", "Seconds", "GB", "MB in surf/")
    scan = study.scans("freesurfer6")[0]
    with tempfile.TemporaryDirectory() as folder:
        seconds, gb = timed([*BRAINSEG, "segment", scan, "--measure", "cortex", "-o", folder])
        size = sum(path.stat().st_size for path in Path(folder).glob("*/surf/*"))
    row(stem(scan), f"{seconds:.0f}", f"{gb:.1f}", f"{size / 1e6:.0f}")


def _left_labels(result: Stored) -> nib.Nifti1Image:
    """Our fractions of the left hemisphere at 0.5 mm, from 1 in CSF to 3 in the filled WM."""
    numbers, affine = result["structures"], nib.load(result.folder / "structures.nii.gz").affine
    is_filled = np.isin(numbers, [4, 5, 10, 11, 12, 13, 26, 28, 31])
    is_left = is_filled | np.isin(numbers, [2, 3, 17, 18, 77]) | (numbers // 1000 == 1)
    is_left = ndimage.binary_fill_holes(is_left)
    is_near = is_left | ndimage.binary_dilation(is_left) & (numbers == 24)
    labels = np.where(is_filled, 3, 1 + is_near * (result["pve_gm"] + 2 * result["pve_wm"]))
    box = ndimage.find_objects(ndimage.binary_dilation(is_left, iterations=5).astype(np.uint8))[0]
    fine = ndimage.zoom(labels[box], 2, np.float32, order=1, mode="nearest", grid_mode=True)
    halved = nib.affines.from_matvec(np.eye(3) / 2, [part.start - 0.25 for part in box])
    return nib.as_closest_canonical(nib.Nifti1Image(fine, affine @ halved))


def peer(study: Study) -> None:
    """cat-surf on the left hemisphere of the first head, from our fractions."""
    if "CAT_SURF_PYTHON" not in os.environ:
        raise SystemExit("Set CAT_SURF_PYTHON to a Python with cat-surf. See surface_peer.py.")
    subject, ours = Study(study.folder, 1).results("freesurfer6")[0]
    theirs = Stored(study.folder / "cat-surf")
    (theirs.folder / "surf").mkdir(parents=True, exist_ok=True)
    nib.save(_left_labels(ours), theirs.folder / "labels.nii")
    script, before = Path(__file__).with_name("surface_peer.py"), os.times()
    subprocess.run([os.environ["CAT_SURF_PYTHON"], script, theirs.folder], check=True)
    after = os.times()
    heading(f"cat-surf, the left of {subject}", "Seconds", "CPU seconds", "White; pial (mm)")
    ribbon = nib.load(FREESURFER / f"{subject}_ribbon.mgz")
    nearest = KDTree(read(ours, "lh", "white.surf")).query(read(theirs, "lh", "white.surf"))[1]
    is_cortex = read(ours, "lh", "aparc.label")[nearest] > 0
    surfaces = [read(theirs, "lh", f"{name}.surf")[is_cortex] for name in ("white", "pial")]
    cpu = sum(after[2:4]) - sum(before[2:4])
    distances = "; ".join(f"{mm:.2f}" for mm in _distances_mm(ribbon, "lh", *surfaces))
    row(f"{after.elapsed - before.elapsed:.0f}", f"{cpu:.0f}", distances)


if __name__ == "__main__":
    usual = (meshes, freesurfer, mindboggle, ixi, age, resolution, thinning, rescan, speed)
    cases = {case.__name__: case for case in (*usual, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=[c.__name__ for c in usual])
    parser.add_argument("--heads", type=int, help="the first so many of each set")
    parser.add_argument("--results", type=Path, default=RESULTS / "cortex")
    arguments = parser.parse_args()
    for name in arguments.only:
        cases[name](Study(arguments.results.absolute(), arguments.heads))
