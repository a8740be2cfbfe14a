"""`brainseg longitudinal`."""

from argparse import Namespace

from brainseg_torch.batch.worker import Outcome
from brainseg_torch.cli.process import say
from brainseg_torch.cli.segment import cohort_of, run_subjects, status_of, tell
from brainseg_torch.io.subjects import Subject, name_scans
from brainseg_torch.io.summaries import read_summary
from brainseg_torch.io.tables import Cohort
from brainseg_torch.io.visits.study import visits_as_given, visits_of_table
from brainseg_torch.results.longitudinal import CHANGE, describe_change


def _visits(arguments: Namespace) -> Cohort:
    if arguments.cohort:
        table = cohort_of(arguments)
        tell(table.notes, table.warnings, quiet=arguments.quiet)
        return visits_of_table(table.subjects, arguments.cohort)
    named = zip(name_scans(arguments.scans), arguments.scans, strict=True)
    others = arguments.others
    return visits_as_given(
        [Subject(name, (scan, *others[n : n + 1])) for n, (name, scan) in enumerate(named)]
    )


def run(arguments: Namespace) -> int:
    def show(outcome: Outcome) -> None:
        change = (read_summary(arguments.out / outcome.subject) or {}).get(CHANGE)
        if change and outcome.state in ("done", "skipped") and not arguments.quiet:
            say(f"{outcome.subject} against {change['from']}: {describe_change(change)}")

    visits = _visits(arguments)
    tell(visits.notes, visits.warnings, quiet=arguments.quiet)
    return status_of(run_subjects(arguments, visits.subjects, arguments.out, show))
