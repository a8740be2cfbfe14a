"""A GPU against the CPU: every method and measure, a batch and a fine-tuning. It needs no data."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import torch
from cases import BRAINSEG, heading, row, timed

from brainseg_torch.simulation.demo_head import simulate_demo

HEADS = 2


def seconds_of(device: str, *words: object) -> float:
    shutil.rmtree(folder / "out", ignore_errors=True)
    return timed([*BRAINSEG, *words, "--device", device, "--quiet"])[0]


def batch(device: str, count: int) -> None:
    """The time of a further scan, so without the start of the process and of the device."""
    scans = [folder / f"scan{number % HEADS}.nii.gz" for number in range(2 + count)]
    few, many = (
        seconds_of(device, "segment", *s, "-o", folder / "out") for s in (scans[:2], scans)
    )
    row("A scan in a batch, with its files and page", device, f"{(many - few) / count:.2f}")
    row("Two scans, as a whole command", device, f"{few:.1f}")


def fine_tuning(device: str, steps: int) -> None:
    words = "--config", "train_fine_tune", "--cohort", folder / "cohort.csv"
    changes = f"--set=training.network_steps={steps}", f"--set=training.workers={arguments.workers}"
    seconds = seconds_of(device, "train", *words, *changes, "-o", folder / "out/model.safetensors")
    row(f"Fine-tuning on {HEADS} scans, {steps} steps", device, f"{seconds:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--scans", type=int, default=48, help="the CPU gets an eighth of them")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--workers", type=int, default=torch.get_num_threads() // 2)
    parser.add_argument("--only", nargs="+", default=[], help="as for `brainseg check`")
    arguments = parser.parse_args()
    only = ["--only", *arguments.only] * bool(arguments.only)
    check = subprocess.run([*BRAINSEG, "check", "--device", arguments.device, *only], check=False)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in range(HEADS):
            for kind, image in zip(("scan", "label"), simulate_demo(1.0, seed=seed), strict=True):
                nib.save(image, folder / f"{kind}{seed}.nii.gz")
        lines = (f"scan{seed}.nii.gz,label{seed}.nii.gz" for seed in range(HEADS))
        (folder / "cohort.csv").write_text("\n".join(["image,label", *lines]))
        heading("Simulated heads at 1 mm", "Run", "Device", "Seconds")
        counts = {arguments.device: arguments.scans, "cpu": max(arguments.scans // 8, 1)}
        for device, count in counts.items():
            batch(device, count)
            fine_tuning(device, arguments.steps)
    sys.exit(check.returncode)
