"""`brainseg demo`."""

from argparse import Namespace

import torch

from brainseg_torch.api import segment
from brainseg_torch.cli.columns import print_table
from brainseg_torch.cli.process import say
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.io.ledger import Ledger
from brainseg_torch.simulation.demo_head import simulate_demo


def run(arguments: Namespace) -> int:
    folder, names = arguments.out / "simulated_T1w", ("simulated_T1w.nii", "simulated_truth.nii")
    has_run = folder.is_dir()
    ledger = Ledger(arguments.out, lambda _: has_run)
    ledger.check(names)
    say("Simulating a T1-weighted head")
    scan, truth = simulate_demo()
    say("Segmenting it")
    result = segment(scan)
    result.summary["subject"] = "Simulated head"
    result.save(folder, overwrite=True)
    for name, image in zip(names, (scan, truth), strict=True):
        ledger.write(name, image.to_bytes())
    counts = confusion_matrix(result.labels.cpu(), torch.from_numpy(truth.dataobj), 4)
    scores = [["Dice", *dice(counts)[1:].tolist()], ["ml", *map(round, result.volumes_ml.values())]]
    print_table([["", "CSF", "GM", "WM"], *scores])
    print(f"Open {folder / 'report.html'} to see it.")
    return 0
