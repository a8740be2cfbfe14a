"""What the benchmarks share: where the data is, phantoms, and results that survive a restart."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("BRAINSEG_DATA", ROOT.parent / "shared/data"))
CORPUS = Path(os.environ.get("BRAINSEG_CORPUS", ROOT.parent / "corpus"))
RESULTS = ROOT / "benchmarks/results"
BRAINSEG = [sys.executable, "-m", "brainseg_torch"]
HEALTHY_SETS = dict.fromkeys(("ixi_2mm", "ixi_1mm", "ds002748", "ds000011"), "*_T1w.nii.gz")
HEALTHY_SETS["mindboggle"] = "*_t1weighted_brain.nii.gz"


def phantom(noise: int = 3, bias: int = 20, subject: str = "04") -> Path:
    """The folder of a re-simulated BrainWeb anatomy, made on first use."""
    folder = RESULTS / f"phantoms/{subject}_{noise}_{bias}"
    if not (folder / "PDw_field.nii.gz").exists():
        script, model = (
            DATA.parent / "tools/phantom.py",
            DATA / f"brainweb/subject{subject}_model.nii.gz",
        )
        options = ["--noise", str(noise), "--bias", str(bias)]
        subprocess.run([sys.executable, script, model, folder, *options], check=True)
    return folder


def corpus_summaries(name: str, part: str = "test") -> dict[str, dict[str, Any]]:
    """By scan, the summaries of one of `HEALTHY_SETS` with all measures."""
    folder = RESULTS / "corpus" / part / name
    scans = sorted(CORPUS.glob(f"{part}/{name}/{HEALTHY_SETS[name]}"))
    paths = {scan: folder / scan.name.partition(".")[0] / "summary.json" for scan in scans}
    if missing := [scan for scan, path in paths.items() if not path.exists()]:
        command = [*BRAINSEG, "segment", *missing, "--measure", "all", "-o", folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return {path.parent.name: json.loads(path.read_text()) for path in paths.values()}


def voxels(path: Path) -> np.ndarray:
    return np.asarray(nib.load(path).dataobj).squeeze()


def overlap(a: np.ndarray, b: np.ndarray) -> float:
    return 2 * np.count_nonzero(a & b) / (np.count_nonzero(a) + np.count_nonzero(b))


def dice(labels: Any, truth: np.ndarray) -> list[float]:
    """CSF, GM and WM, over the whole volume."""
    labels = np.asarray(labels)
    return [overlap(labels == tissue, truth == tissue) for tissue in (1, 2, 3)]


def text(values: Any) -> str:
    return " / ".join(f"{value:.3f}".removeprefix("0") for value in np.atleast_1d(values))


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """A figure from the results folder, or computed and put there. Delete the folder to redo."""
    path = RESULTS / "figures" / f"{name.replace('/', '_')}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(compute()))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def timed(command: Sequence[object]) -> tuple[float, float]:
    """A whole process's seconds and peak memory in GB.

    A small process starts it, because Linux counts a parent's memory in its child's peak.
    """
    launch = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    started = time.perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-S", "-c", launch, *map(str, command)])
    return time.perf_counter() - started, int(kilobytes) * 1024 / 1e9


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
