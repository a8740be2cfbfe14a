"""Whole processes side by side with N4 + Atropos. Run it on an otherwise idle machine."""

import argparse
import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from statistics import median

import nibabel as nib
import numpy as np
from cases import BRAINSEG, CORPUS, DATA, RESULTS, ROOT, dice, heading, phantom, row, timed, voxels
from scipy import ndimage

from brainseg_torch.cli.process import heavy_imports
from brainseg_torch.core.names import METHODS

BATCH, COARSE_HEADS = 16, 5


def ours(*words: object, command: str = "segment", threads: int = 0) -> tuple[float, float]:
    shutil.rmtree(out / "ours", ignore_errors=True)
    options = "--quiet", "--device", arguments.device, "--threads", threads or arguments.threads
    return timed([*BRAINSEG, command, *words, "-o", out / "ours", *options])


def show(name: str, seconds: float, gigabytes: float, note: str = "") -> None:
    row(name, f"{seconds:.1f}", f"{gigabytes:.2f}", note)


def peer() -> None:
    """Our runs lie on both sides of the peer's, because a shared machine's speed drifts."""
    runs, floors = [], []
    for turn in range(5):
        runs.append(ours(scan, "--no-report"))
        words = sys.executable, ROOT / "benchmarks/floor.py", scan, out / "ours/T1w"
        floors.append(float(subprocess.check_output(words)))
        if turn == 2:
            words = sys.executable, ROOT / "benchmarks/peer.py", scan, mask, out / "peer.nii.gz"
            theirs = timed(words)
    one, many = median(run[0] for run in runs), ours(*[scan] * BATCH, "--no-report")
    floor = median(floors)
    heading("Against N4 + Atropos", "Run", "Seconds", "Peak GB", "Ratio")
    show("N4 + Atropos", *theirs)
    show("One scan", one, max(run[1] for run in runs), f"{theirs[0] / one:.1f}x faster")
    each = many[0] / BATCH
    show(f"{BATCH} scans, per scan", each, many[1], f"{theirs[0] / each:.1f}x faster")
    show("One scan with its page", *ours(scan))
    row(
        "Import, read and write alone",
        f"{floor:.1f}",
        "",
        f"one scan takes {one / floor:.1f}x this",
    )
    ours(scan, "--mask", mask, "--no-report")
    truth = voxels(scan.with_name("truth.nii.gz"))
    for name, labels in (("ours", "ours/T1w/labels.nii.gz"), ("the peer's", "peer.nii.gz")):
        print(f"Dice with the true mask, {name}: {np.round(dice(voxels(out / labels), truth), 4)}")


def stages() -> None:
    with heavy_imports():
        import torch

        from brainseg_torch.api import checked, find_device, unchecked_result
        from brainseg_torch.io.inputs import read_inputs
        from brainseg_torch.models.files import load_model
    torch.set_num_threads(arguments.threads)
    model, seconds = load_model().to(find_device(arguments.device)), {}

    def clocked(name: str, function: object) -> object:
        def run(*args: object, **kwargs: object) -> object:
            started = time.perf_counter()
            value = function(*args, **kwargs)
            if model.device.type == "cuda":
                torch.cuda.synchronize()
            seconds[name] = time.perf_counter() - started
            return value

        return run

    for name, owner, attribute in (
        ("localiser", model.localiser, "forward"),
        ("prior network", model, "infer"),
        ("align the atlas", model.atlas, "forward"),
        ("initial fit", model, "normalise"),
        ("EM and labelling", model.method, "fit_with_prior"),
        ("partial volumes", model.method.unmixing, "forward"),
    ):
        setattr(owner, attribute, clocked(name, getattr(owner, attribute)))
    for _ in range(2):
        inputs = clocked("read", read_inputs)([scan])
        result = clocked("all on the device", unchecked_result)(inputs, model, 0)
        clocked("quality checks", checked)(result, inputs)
        clocked("write", result.save)(out / "stages", report=False, overwrite=True)
        clocked("write, with the page", result.save)(out / "stages", overwrite=True)
    heading("Stages", "Stage", "Seconds")
    for name, value in seconds.items():
        row(name, f"{value:.2f}")


def compare(title: str, pairs: Sequence[tuple[list[object], list[object]]]) -> None:
    """Each run beside the one that it is held against, because a shared machine's speed drifts."""
    heading(title, "Scan", "Seconds", "The other run's", "Ratio")
    ratios = []
    for words, other in pairs:
        seconds, usual = (ours(*each)[0] for each in (words, other))
        ratios.append(seconds / usual)
        row(Path(str(words[0])).name, f"{seconds:.1f}", f"{usual:.1f}", f"{ratios[-1]:.2f}x")
    row("Median", "", "", f"{median(ratios):.2f}x")


def release() -> None:
    """Whole commands with their pages, in turns with another commit's."""
    (other := out / "release").mkdir()
    archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
    pair = [DATA / f"miccai2012/{number}.nii.gz" for number in (1003, 1023)]
    runs = {
        "Tissues, one scan": ("segment", [scan], 5),
        f"Tissues, {BATCH // 2} scans": ("segment", [scan] * (BATCH // 2), 1),
        "--measure all": ("segment", [scan, "--measure", "all"], 1),
        "longitudinal, a pair": ("longitudinal", pair, 2),
    }
    heading(f"Against {arguments.against}", "Run", "Seconds", "That commit's", "Ratio")

    def seconds_in(checkout: Path, command: str, words: Sequence[object]) -> float:
        with chdir(checkout):  # `python -m` finds the package in its folder first.
            return ours(*words, command=command)[0]

    for checkout in (ROOT, other):
        compileall.compile_dir(checkout / "brainseg_torch", quiet=1)
    for name, (command, words, turns) in runs.items():
        times = [[seconds_in(c, command, words) for c in (ROOT, other)] for _ in range(turns)]
        new, old = np.median(times, 0)
        row(name, f"{new:.1f}", f"{old:.1f}", f"{new / old:.2f}")


def workers() -> None:
    """A worker under Dask's nanny, once it has loaded torch, against the command's batch."""
    from distributed import LocalCluster

    heading("A Dask worker", "Run", "Seconds a scan")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    with LocalCluster(n_workers=1, threads_per_worker=arguments.threads, **local) as cluster:
        address = ["--scheduler", cluster.scheduler_address]
        ours(scan, *address)
        for name, where, threads in (
            ("The command", [], arguments.threads),
            ("A worker", address, arguments.threads),
            ("--jobs 2", ["--jobs=2"], arguments.threads // 2),
        ):
            few, many = (ours(*[scan] * count, *where, threads=threads)[0] for count in (2, 10))
            row(name, f"{(many - few) / 8:.2f}")


def structures() -> None:
    compare("Structures, over the default run", [([scan, "--measure", "structures"], [scan])] * 3)


def coarse() -> None:
    heads = sorted((CORPUS / "test/ixi_2mm").glob("*.nii.gz"))[:COARSE_HEADS]
    compare("A 2 mm head, over the 1 mm head", [([head], [scan]) for head in heads])


def trained() -> None:
    heads = [DATA / f"ibsr18/IBSR_{number}.nii.gz" for number in ("08", "16")]
    pairs = [([head, "--model", arguments.model], [head]) for head in heads]
    compare("A trained model, over the bundled one", pairs)


def tenfold() -> Path:
    """The 1 mm head with ten times the voxels."""
    image, zoom = nib.load(scan), 10 ** (1 / 3)
    large = ndimage.zoom(voxels(scan), zoom, order=1)
    nib.save(
        nib.Nifti1Image(large, image.affine @ np.diag([1 / zoom] * 3 + [1])), out / "x10.nii.gz"
    )
    return out / "x10.nii.gz"


def memory() -> None:
    heading("All measures", "Scan", "Seconds", "Peak GB", "Over the 1 mm head's memory")
    usual, large = (ours(path, "--measure", "all") for path in (scan, tenfold()))
    show("The 1 mm head", *usual)
    show("Ten times the voxels", *large, f"{large[1] / usual[1]:.1f}x")


def waits() -> None:
    """Counted on a pretended GPU, so the machine need not be idle."""
    heading("What the host waits for", "Run", "Numbers read back", "Copies to the host")
    tool = sys.executable, DATA.parent / "tools/fake_gpu.py", "cuda", "segment", scan, "--quiet"
    for name, words in (("Default", []), ("All measures", ["--measure", "all"])):
        printed = subprocess.check_output([*tool, *words, "-o", out / name], text=True)
        row(name, *re.findall(r"(\d+) syncs, \d+ h2d, (\d+) d2h", printed)[0])


def scaling() -> None:
    heading("Scaling", "Run", "Seconds", "Peak GB", "Million voxels")
    for path in (scan, tenfold(), DATA / "scans/hires_T1w.nii.gz"):
        show(path.name, *ours(path, "--no-report"), f"{np.prod(nib.load(path).shape) / 1e6:.0f}")


def measures() -> None:
    heading("Measures on a 1 mm head", "Run", "Seconds", "Peak GB", "Over the default")
    t1, flair = (DATA / f"lesions/P18_visit1_{name}.nii.gz" for name in ("T1w", "FLAIR"))
    for words, names in (
        ([scan], ("mni", "mni,cortex", "all")),
        ([flair, "--with", t1], ["lesions"]),
    ):
        plain = ours(*words, "--no-report")
        show(f"{len(words) // 2 + 1} channel(s), no measure", *plain)
        for name in names:
            cost = ours(*words, "--no-report", "--measure", name)
            show(name, *cost, f"{cost[0] / plain[0]:.1f}x")
    pair = [DATA / f"miccai2012/{number}.nii.gz" for number in (1003, 1023)]
    apart = sum(ours(each, "--no-report")[0] for each in pair)
    cost = ours(*pair, "--no-report", command="longitudinal")
    show("longitudinal, two visits", *cost, f"{cost[0] / apart:.1f}x two runs")


def methods() -> None:
    heading("Methods on a 1 mm head", "Method", "Seconds", "Peak GB", "")
    for method in METHODS:
        show(method, *ours(scan, "--no-report", "--method", method))


if __name__ == "__main__":
    cases = peer, stages, structures, coarse, trained, measures, scaling, methods, memory, waits
    parts = {part.__name__: part for part in (release, workers, *cases)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--against", default="2ce9fd2", metavar="COMMIT", help="for `release`")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument(
        "--model",
        type=Path,
        default=RESULTS / "models/train_best 7 rows/model.safetensors",
        help="for `trained`. By default, the one that training.py leaves",
    )
    arguments = parser.parse_args()
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(arguments.threads)
    scan, mask = phantom() / "T1w.nii.gz", phantom() / "mask.nii.gz"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        for part in arguments.only:
            parts[part]()
