"""`brainseg longitudinal`."""

from argparse import Namespace
from dataclasses import replace

from brainseg_torch.batch.worker import Outcome
from brainseg_torch.cli.process import say
from brainseg_torch.cli.segment import cohort_of, run_subjects, status_of, tell
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.folders import read_summary
from brainseg_torch.io.subjects import Subject, name_scans
from brainseg_torch.results.course import CHANGE


def _from_table(arguments: Namespace) -> list[Subject]:
    cohort, visits = cohort_of(arguments), []
    tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)
    for subject in cohort.subjects:
        cells = {name.strip().lower(): cell for name, cell in (subject.columns or {}).items()}
        if not cells.get("person"):
            raise SettingsError(
                f"{arguments.cohort} needs a column 'person' that says whose visit each row is, "
                f"and has no such entry for {subject.name}."
            )
        visits.append(replace(subject, person=cells["person"]))
    return visits


def _from_scans(arguments: Namespace) -> list[Subject]:
    return [
        Subject(name, (scan, *arguments.others[number : number + 1]), person="")
        for number, (name, scan) in enumerate(
            zip(name_scans(arguments.scans), arguments.scans, strict=True)
        )
    ]


def run(arguments: Namespace) -> int:
    def show(outcome: Outcome) -> None:
        change = (read_summary(arguments.out / outcome.subject) or {}).get(CHANGE)
        if change and outcome.state in ("done", "skipped") and not arguments.quiet:
            brain, fluid = (
                change[f"{n}_volume_change_percent"] or 0 for n in ("brain", "ventricle")
            )
            say(
                f"{outcome.subject} against {change['from']}: "
                f"brain {brain:+.2f}%, ventricles {fluid:+.1f}%"
            )

    visits = _from_table(arguments) if arguments.cohort else _from_scans(arguments)
    return status_of(run_subjects(arguments, visits, arguments.out, show))
