"""How many healthy people get a warning or a cohort's flag, with all measures on. It resumes."""

import argparse

from cases import HEALTHY_SETS, corpus_summaries, heading, row

from brainseg_torch.report.abridged import abridge_all
from brainseg_torch.report.cohort_page import Figures


def remarks(summaries: dict[str, dict]) -> list[dict[str, list[str]]]:
    """By subject: the warnings, the flags on measures, and the tissues that are outliers."""
    figures = Figures.of(abridge_all(summaries))
    warned = {subject: each["warnings"] for subject, each in summaries.items() if each["warnings"]}
    return [warned, figures.odd_measures, figures.odd_tissues]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=("train", "test"), default="test")
    parser.add_argument("--sets", nargs="+", choices=HEALTHY_SETS, default=list(HEALTHY_SETS))
    arguments, said = parser.parse_args(), []
    heading(
        "False alarms", "Set", "Scans", "Warned", "A measure flagged", "A tissue flagged", "Any"
    )
    for name in arguments.sets:
        if summaries := corpus_summaries(name, arguments.part):
            kinds = remarks(summaries)
            row(name, len(summaries), *map(len, kinds), len(set().union(*kinds)))
            said += [
                f"{name}/{s}: {' '.join(words)}" for kind in kinds for s, words in kind.items()
            ]
    print("", *said, sep="\n")
