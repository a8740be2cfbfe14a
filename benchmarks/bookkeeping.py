"""What a large cohort costs besides segmenting:  python benchmarks/bookkeeping.py [--sizes N ...]

The cohort is altered copies of one real summary with all measures. The BIDS datasets hold headers
without voxels. The page needs Chromium. `--against CHECKOUT` times another checkout too, in turns.
"""

import argparse
import gzip
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from cases import BRAINSEG, DATA, RESULTS, ROOT, heading, row

SCAN = DATA / "freesurfer6/sub-01_T1.mgz"
INDEXING = """
import gc, sys, time
from pathlib import Path
import bids
from brainseg_torch.io.datasets import find_scans
gc.freeze()  # As the command does.
started = time.perf_counter()
assert find_scans(Path(sys.argv[1]), sys.argv[2:]).subjects
print(time.perf_counter() - started)
"""


def run(checkout: Path, *command: object) -> tuple[float, str]:
    """The seconds that a process takes, and what it prints."""
    started, settings = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)}
    said = subprocess.check_output([*map(str, command)], cwd=checkout, env=settings, text=True)
    return time.perf_counter() - started, said


def write_cohort(out: Path, size: int, result: Path) -> None:
    if not result.exists():
        run(ROOT, *BRAINSEG, "segment", SCAN, "--measure", "all", "-o", result.parent)
    summary, rng = json.loads((result / "summary.json").read_text()), np.random.default_rng(0)

    def varied(figures: dict, head: float) -> dict:
        factors = (head * np.exp(0.05 * rng.standard_t(30, len(figures)))).tolist()
        pairs = zip(figures.items(), factors, strict=True)
        return {name: value and round(value * factor, 4) for (name, value), factor in pairs}

    names = [f"sub-{number:05}" for number in range(size)]
    for name, head in zip(names, np.exp(rng.normal(0, 0.08, size)), strict=True):
        tables = {table: varied(figures, head) for table, figures in summary["tables"].items()}
        own = {"subject": name, "volumes_ml": varied(summary["volumes_ml"], head), "tables": tables}
        (out / name).mkdir(parents=True)
        (out / name / "summary.json").write_text(json.dumps(summary | own))
        (out / name / "report.html").write_text("<!-- cohort --><!-- end of cohort -->")
        (out / name / "thumbnail.jpg").symlink_to(result / "thumbnail.jpg")
    rows = {name: {"age": f"{rng.uniform(45, 80):.1f}", "site": name[-1]} for name in names}
    (out / ".rows.json").write_text(json.dumps(rows))


def one_more(checkout: Path, out: Path, work: Path) -> tuple[float, float]:
    """The whole command for a new scan's tissues, in an empty folder and then in `out`."""
    seconds = []
    for folder in (work / "empty", out):
        shutil.rmtree(folder / "sub-01_T1", ignore_errors=True)
        seconds.append(run(checkout, *BRAINSEG, "segment", SCAN, "--quiet", "-o", folder)[0])
    return seconds[0], seconds[1]


def page_seconds(out: Path) -> tuple[float, float]:
    """Until the first picture and the plot show and a key has been obeyed; and for a new plot."""
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    painted = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page()
        page.set_default_timeout(120_000)
        page.wait_for_timeout(5000)  # The browser is still starting up.
        started = time.perf_counter()
        page.goto((out / "index.html").as_uri())
        page.keyboard.press("j")
        page.wait_for_function(
            "document.querySelector('.place').textContent.startsWith('2 of')"
            " && document.querySelector('.picture').naturalWidth"
            " && document.querySelector('#scatter text')"
        )
        page.evaluate(painted)
        opened = time.perf_counter()
        page.evaluate("menus[0].value = 9; menus[0].dispatchEvent(new Event('change'))")
        page.evaluate(painted)
        return opened - started, time.perf_counter() - opened


def cohorts(checkouts: list[Path], sizes: list[int], work: Path, result: Path) -> None:
    heading(
        "One more scan, and the page, in seconds",
        *("Results", "Checkout", "Empty folder", "Full folder", "Ratio", "The first such run"),
        *("Page, MB", "Usable after", "Another plot"),
    )
    for size in sizes:
        for checkout in checkouts:
            write_cohort(out := work / "out", size, result)
            first = run(checkout, *BRAINSEG, "segment", SCAN, "--quiet", "-o", out)[0]
            empty, full = one_more(checkout, out, work)
            megabytes = (out / "index.html").stat().st_size / 1e6
            figures = empty, full, full / empty, first, megabytes, *page_seconds(out)
            row(size, checkout.name, *(f"{figure:.2f}" for figure in figures))
            shutil.rmtree(out)


def write_dataset(root: Path, size: int, *, has_field_strength: bool) -> None:
    """Everyone has a T1w and a T2w, so that every T2w must be checked."""
    header = nib.Nifti1Image(np.zeros((200, 200, 200), "u1"), np.eye(4)).header
    image = gzip.compress(header.binaryblock + os.urandom(2000))
    about = {f"Parameter{number}": number / 7 for number in range(50)}
    sidecar = json.dumps(about | ({"MagneticFieldStrength": 3} if has_field_strength else {}))
    names = [f"sub-{number:05}" for number in range(size)]
    for name in names:
        (anat := root / name / "anat").mkdir(parents=True)
        for suffix in ("T1w", "T2w"):
            (anat / f"{name}_{suffix}.nii.gz").write_bytes(image)
            (anat / f"{name}_{suffix}.json").write_text(sidecar)
    (root / "dataset_description.json").write_text('{"Name": "Many", "BIDSVersion": "1.10.0"}')
    (root / "participants.tsv").write_text("participant_id\tage\n" + "\t60\n".join([*names, ""]))


def datasets(checkouts: list[Path], sizes: list[int], work: Path) -> None:
    heading(
        "Finding a BIDS dataset's scans, in seconds",
        *("Participants", "Checkout", "One label", "All, without field strengths"),
    )
    for size in sizes:
        write_dataset(known := work / "known", size, has_field_strength=True)
        write_dataset(unknown := work / "unknown", size, has_field_strength=False)
        for checkout in checkouts:
            cases = (known, "00001"), (unknown,)
            seconds = (float(run(checkout, sys.executable, "-c", INDEXING, *c)[1]) for c in cases)
            row(size, checkout.name, *(f"{each:.2f}" for each in seconds))
        for folder in (known, unknown):
            shutil.rmtree(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[1_000, 10_000])
    parser.add_argument("--only", choices=("cohort", "bids"))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--result", type=Path, default=RESULTS / "bookkeeping/sub-01_T1")
    arguments = parser.parse_args()
    checkouts = [each.resolve() for each in (ROOT, arguments.against) if each]
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "bids":
            cohorts(checkouts, arguments.sizes, Path(folder), arguments.result.resolve())
        if arguments.only != "cohort":
            datasets(checkouts, arguments.sizes, Path(folder))
