"""`brainseg demo`."""

from argparse import Namespace

import torch

from brainseg_torch.api import segment
from brainseg_torch.cli.columns import print_table
from brainseg_torch.cli.process import say
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.simulation.demo_head import simulate_demo


def run(arguments: Namespace) -> int:
    say("Simulating a T1-weighted head")
    scan, truth = simulate_demo()
    say("Segmenting it")
    result = segment(scan)
    result.summary["subject"] = "Simulated head"
    folder = arguments.out / "simulated_T1w"
    result.save(folder, overwrite=True)
    for name, image in (("simulated_T1w.nii", scan), ("simulated_truth.nii", truth)):
        replace_file(arguments.out / name, image.to_bytes())
    counts = confusion_matrix(result.labels.cpu(), torch.from_numpy(truth.dataobj), 4)
    scores = [["Dice", *dice(counts)[1:].tolist()], ["ml", *map(round, result.volumes_ml.values())]]
    print_table([["", "CSF", "GM", "WM"], *scores])
    print(f"Open {folder / 'report.html'} to see it.")
    return 0
