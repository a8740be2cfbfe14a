"""`brainseg bids`."""

from argparse import Namespace

from brainseg_torch.batch.overview import write_overview
from brainseg_torch.batch.worker import Outcome
from brainseg_torch.cli.process import say
from brainseg_torch.cli.segment import run_subjects, status_of, tell
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.bids import describe_dataset, export_derivatives
from brainseg_torch.io.datasets import find_scans
from brainseg_torch.io.visits.study import visits_of_dataset


def run(arguments: Namespace) -> int:
    out = arguments.out
    results = out / "sourcedata" / "brainseg"  # BIDS tools pass over `sourcedata`.
    if arguments.level == "group":
        if not results.is_dir():
            raise SettingsError(f"{out} holds no results. Run the participant level first.")
        overview = write_overview(results, page=not arguments.no_report, into=out)
        say(f"Wrote {out / 'volumes.tsv'} for {overview.size} scan(s).")
        tell([], overview.warnings, quiet=arguments.quiet)
        return 0
    cohort = find_scans(arguments.dataset, arguments.participant_label, arguments.contrasts)
    describe_dataset(out)
    tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)
    if arguments.longitudinal:
        cohort = visits_of_dataset(cohort.subjects)
        tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)

    def export(outcome: Outcome) -> None:
        if outcome.state != "failed":
            export_derivatives(results / outcome.subject, out, overwrite=outcome.state == "done")

    outcomes = run_subjects(arguments, cohort.subjects, results, export)
    if (out / "volumes.tsv").exists():  # The group level's tables must not outlive their results.
        write_overview(results, page=False, into=out)
    return status_of(outcomes)
