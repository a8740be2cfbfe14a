"""`brainseg bids`."""

from argparse import Namespace

from brainseg_torch.batch.overview import write_overview
from brainseg_torch.cli.process import say
from brainseg_torch.cli.segment import run_subjects, status_of
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.bids import describe_dataset, export_derivatives, find_subjects


def run(arguments: Namespace) -> int:
    out = arguments.out
    results = out / "sourcedata" / "brainseg"  # BIDS tools pass over `sourcedata`.
    if arguments.level == "group":
        if not results.is_dir():
            raise SettingsError(f"{out} holds no results. Run the participant level first.")
        count = write_overview(results, page=not arguments.no_report, into=out)
        say(f"Wrote {out / 'volumes.tsv'} for {count} scan(s).")
        return 0
    subjects = find_subjects(arguments.dataset, arguments.participant_label, arguments.contrasts)
    describe_dataset(out)
    outcomes = run_subjects(arguments, subjects, results)
    for outcome in outcomes:
        if outcome.state != "failed":
            export_derivatives(results / outcome.subject, out, overwrite=outcome.state == "done")
    return status_of(outcomes)
