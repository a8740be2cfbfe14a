"""Are bad results warned about, and clean scans left in peace?"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from artefacts import artefacts
from cases import DATA, dice, heading, phantom, remembered, row, voxels
from scipy import ndimage

import brainseg_torch as bs

Change = Callable[[np.ndarray], np.ndarray]
HELD_OUT = ("freesurfer6/sub-06_T1.mgz", "ibsr18/IBSR_07.nii.gz", "scans/neck_T1w.nii.gz")
SOUND = ["miccai2012/????.nii.gz", "ibsr18/IBSR_??.nii.gz", "freesurfer6/*_T1.mgz"]
SOUND += [
    f"scans/{name}*_T1w.nii.gz" for name in ("adult", "neck", "child", "hires", "thick", "coil")
]


def ghosted(image: np.ndarray, strength: float) -> np.ndarray:
    return image + strength * (np.roll(image, 31, 1) + np.roll(image, -47, 1))


def damages(shape: tuple[int, ...]) -> Iterator[tuple[str, Change, Change | None, float]]:
    """A name, what happens to the scan, what happens to its truth, and the stated voxel size."""
    rng, ramp = np.random.default_rng(0), np.linspace(-1, 1, shape[1])[:, None]
    moves: dict[str, Change] = {
        "back to front": lambda a: a[:, ::-1],
        "upside down": lambda a: a[:, :, ::-1],
        "x and y swapped": lambda a: a.transpose(1, 0, 2),
        "y and z swapped": lambda a: a.transpose(0, 2, 1),
        "x and z swapped": lambda a: a.transpose(2, 1, 0),
        "top half only": lambda a: a[:, :, 90:],
        "thin slab": lambda a: a[:, :, 80:104],
        "left half only": lambda a: a[:90],
        "wrapped around": lambda a: np.roll(a, 80, 1),
        "slices shuffled": lambda a: a[:, :, np.random.default_rng(1).permutation(shape[2])],
    }
    changes: dict[str, Change] = {
        "inverted": lambda a: a.max() - a,
        "folded intensities": lambda a: a % 1000,
        "dropped slices": lambda a: a * (np.arange(shape[2]) % 12 > 3),
        "signal void": lambda a: a * (np.abs(ramp) > 0.3),
        "stripes": lambda a: a * (1 + 0.4 * np.sin(60 * ramp)),
    }
    for level in (15, 30, 60):
        changes[f"noise {level}%"] = lambda a, s=15 * level: np.abs(a + rng.normal(0, s, shape))
    for level in (1, 2, 4):
        changes[f"bias e^{level}"] = lambda a, s=level: a * np.exp(s * ramp)
    for level in (2, 4, 8):
        changes[f"blur {level} mm"] = lambda a, s=level: ndimage.gaussian_filter(a, s)
    for level in (0.3, 0.6, 1):
        changes[f"ghosts {level}"] = lambda a, s=level: ghosted(a, s)
    for level in (800, 1100):
        changes[f"clipped at {level}"] = lambda a, s=level: a.clip(0, s)
    yield from ((name, move, move, 1) for name, move in moves.items())
    yield from ((name, change, None, 1) for name, change in changes.items())
    yield from ((f"voxels of {mm} mm", np.asarray, None, mm) for mm in (0.4, 0.6, 1.6, 2.5))


def outcome(image: object, truth: np.ndarray | None) -> dict:
    try:
        result = bs.segment(image, model=MODEL)
    except bs.InputError as error:
        return {"gm": 0, "said": [f"Refused: {error}"], "ml": {}}
    grey = 1 if truth is None else dice(result.labels, truth)[1]
    return {"gm": grey, "said": result.warnings, "ml": result.volumes_ml}


def phantom_artefacts(subject: str) -> None:
    folder = phantom(subject=subject)
    scan, truth = voxels(folder / "T1w.nii.gz").astype("f4"), voxels(folder / "truth.nii.gz")
    heading("A damaged phantom", "Damage", "GM Dice", "First warning")
    damaged = []
    for name, change, move, mm in damages(scan.shape):
        image = nib.Nifti1Image(change(scan).astype("f4"), np.diag([mm, mm, mm, 1]))
        labels = move(truth) if move else truth
        damaged.append(
            remembered(f"damage {subject} {name}", lambda i=image, t=labels: outcome(i, t))
        )
        row(name, f"{damaged[-1]['gm']:.2f}", "".join(damaged[-1]["said"][:1])[:60])
    bad = [each for each in damaged if each["gm"] < 0.7]
    print(f"\n{len(bad)} of {len(damaged)} damaged scans have GM Dice under .7 or were refused.")
    print(f"Of those, {sum(not each['said'] for each in bad)} passed in silence.")


def degraded(path: Path) -> dict[str, list]:
    """For each artefact: whether a warning names it, and the larger change of GM and WM."""
    scan = nib.as_closest_canonical(nib.squeeze_image(nib.Nifti1Image.from_image(nib.load(path))))
    whole, mm = bs.segment(scan, model=MODEL), np.array(scan.header.get_zooms())
    labels = whole.labels.numpy()
    deep = ndimage.distance_transform_edt(labels > 0, mm) > 25
    ventricles = ndimage.binary_opening(deep & (labels == 1))
    masks, outcomes = (labels > 0, labels == 3, ventricles), {}
    for name, word, make in artefacts(scan.get_fdata(dtype="f4"), mm, *masks):
        array = make()
        found = outcome(nib.Nifti1Image(array, scan.affine, dtype=array.dtype), None)
        change = max(abs(found["ml"].get(t, 0) / whole.volumes_ml[t] - 1) for t in ("gm", "wm"))
        outcomes[name] = [any(word in said for said in found["said"]), bool(found["said"]), change]
    return outcomes


def real_artefacts() -> None:
    """On heads whose degraded versions were not used to set the limits."""
    paths = [DATA / name for name in HELD_OUT]
    results = [remembered(f"injured {path.name}", lambda p=path: degraded(p)) for path in paths]
    heading("Damaged real scans", "Damage", "Cause named", "Silent", "Change of GM or WM")
    for name in results[0]:
        named, warned, change = zip(*(each[name] for each in results), strict=True)
        changes = ", ".join(f"{each:.0%}" for each in change)
        row(name, f"{sum(named)} of {len(paths)}", warned.count(False), changes)


def false_alarms() -> None:
    sound = [path for pattern in SOUND for path in sorted(DATA.glob(pattern))]
    heading("Sound real scans that were warned about", "Scan", "Warnings")
    said = {p: remembered(f"sound {p.name}", lambda p=p: outcome(p, None))["said"] for p in sound}
    for path in filter(said.get, sound):
        row(path.name, " ".join(said[path]))
    print(f"\n{sum(map(bool, said.values()))} of {len(sound)} were warned about.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subject", default="04", help="the BrainWeb anatomy")
    parser.add_argument("--only", choices=("phantom", "real", "sound"))
    arguments, MODEL = parser.parse_args(), bs.load_model()
    parts = {
        "phantom": lambda: phantom_artefacts(arguments.subject),
        "real": real_artefacts,
        "sound": false_alarms,
    }
    for part in [arguments.only] if arguments.only else parts:
        parts[part]()
