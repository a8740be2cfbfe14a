"""`brainseg check`."""

import time
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.api import segment
from brainseg_torch.cli.columns import print_table
from brainseg_torch.cli.process import say
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.names import METHODS
from brainseg_torch.core.threads import use_threads
from brainseg_torch.models.files import load_model
from brainseg_torch.results.result import Result
from brainseg_torch.simulation.demo_head import simulate_demo

LEAST_ALIKE, MOST_APART_PERCENT = 0.99, 0.5
# OPF clusters a random sample, so the smallest rounding error can lead it to other clusters.
OPF_LEAST_ALIKE, OPF_MOST_APART_PERCENT = 0.9, 10


def _timed(scan: Any, method: str, measure: str, device: torch.device) -> tuple[Result, float]:
    model = load_model(method=method).to(device)
    for _ in range(1 if device.type == "cpu" else 2):  # A GPU's first run also loads its kernels.
        started = time.perf_counter()
        result = segment(scan, model=model, measure=measure)
        result.labels.cpu()
    return result, time.perf_counter() - started


def _labels(result: Result) -> Tensor:
    return result.images.get("structures", result.labels).cpu()


def agreement(first: Result, second: Result) -> tuple[float, float]:
    """The fraction of labelled voxels that agree, and the largest volume difference in percent."""
    ours, theirs = _labels(first), _labels(second)
    gaps = (abs(second.volumes_ml[name] / ml - 1) for name, ml in first.volumes_ml.items())
    return float((ours == theirs)[(ours > 0) | (theirs > 0)].float().mean()), 100 * max(gaps)


def run(arguments: Namespace) -> int:
    use_threads(arguments.threads)
    cpu, device = torch.device("cpu"), find_device(arguments.device)
    if arguments.device == "auto" and device == cpu:
        say("error: torch sees no GPU that works, so there is nothing to compare with the CPU.")
        return 1
    scan = arguments.scan or simulate_demo(1.0)[0]
    runs = {method: (method, "") for method in METHODS} | {"measures": (METHODS[0], "all")}
    rows: list[list[object]] = []
    for name in arguments.only or runs:
        say(f"Running {name}")
        method, measure = runs[name]
        first, slow = _timed(scan, method, measure, cpu)
        second, fast = _timed(scan, method, measure, device)
        alike, apart = agreement(first, second)
        least, most = LEAST_ALIKE, MOST_APART_PERCENT
        if name == "opf":
            least, most = OPF_LEAST_ALIKE, OPF_MOST_APART_PERCENT
        verdict = "agrees" if alike >= least and apart <= most else "DIFFERS"
        rows.append([name, slow, fast, alike, apart, verdict])
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    print(f"{name} against {torch.get_num_threads()} CPU threads, with torch {torch.__version__}")
    print_table([["", "CPU (s)", f"{device} (s)", "Labels alike", "Volumes apart (%)", ""], *rows])
    return int(any(row[-1] != "agrees" for row in rows))
