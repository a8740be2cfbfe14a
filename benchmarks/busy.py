"""Several commands at once on two cores, against one alone. Run it on an otherwise idle machine."""

import argparse
import os
import subprocess
import tempfile
import time
from statistics import median

from cases import BRAINSEG, heading, phantom, row

THREAD_SETTINGS = ("OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_")
# libgomp's own default, which takes precedence over the wait policy that the command sets.
SPINNING = {"GOMP_SPINCOUNT": "300000"}


def seconds(commands: int, variables: dict[str, str]) -> float:
    """Until the last of so many commands has ended."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(THREAD_SETTINGS)}
    with tempfile.TemporaryDirectory() as out:
        words = [*BRAINSEG, "segment", scan, "--quiet", "--device", "cpu", "-o"]
        started = time.perf_counter()
        running = [
            subprocess.Popen([*words, f"{out}/{n}"], env=kept | variables) for n in range(commands)
        ]
        if any([each.wait() for each in running]):  # noqa: C419 (all must end)
            raise SystemExit("A command failed.")
        return time.perf_counter() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    turns, scan = parser.parse_args().turns, phantom() / "T1w.nii.gz"
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    cases = {
        "One alone": (1, {}),
        "One alone, with spinning threads": (1, SPINNING),
        "Two at once": (2, {}),
        "Four at once": (4, {}),
    }
    seconds(1, {})  # Fills the file cache.
    # In turns, because a shared machine's speed drifts.
    taken = [[seconds(*case) for case in cases.values()] for _ in range(turns)]
    medians = dict(zip(cases, map(median, zip(*taken, strict=True)), strict=True))
    medians["Two at once, with spinning threads"] = seconds(2, SPINNING)
    heading("A busy machine", "Commands", "Seconds", "Over one alone")
    for name, value in medians.items():
        row(name, f"{value:.1f}", f"{value / medians['One alone']:.2f}x")
