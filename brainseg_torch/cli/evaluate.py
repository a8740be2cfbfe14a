"""`brainseg evaluate`."""

import json
from argparse import Namespace

from brainseg_torch.cli.columns import print_table
from brainseg_torch.evaluation.compare import compare


def run(arguments: Namespace) -> int:
    report = compare(
        arguments.prediction, arguments.truth, fractions=arguments.fractions, mask=arguments.mask
    )
    if arguments.json:
        print(json.dumps(report, indent=2))
        return 0
    confusion = report.pop("confusion")
    names = confusion["classes"]
    scores = [[measure, *map(by_class.get, names[1:])] for measure, by_class in report.items()]
    print_table([["", *names[1:]], *scores])
    print("\nVoxels, with the truth in rows")
    counts = [[name, *row] for name, row in zip(names, confusion["rows_true"], strict=True)]
    print_table([["", *names], *counts])
    return 0
