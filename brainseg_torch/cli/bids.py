"""`brainseg bids`."""

from argparse import Namespace
from functools import partial

from brainseg_torch.batch.controls import stored_controls
from brainseg_torch.batch.overview import choose_controls, claim, write_overview
from brainseg_torch.batch.worker import Outcome
from brainseg_torch.cli.process import say
from brainseg_torch.cli.segment import controls_of, run_subjects, status_of, tell
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.bids import describe_dataset, export_derivatives, record_earlier_export
from brainseg_torch.io.datasets import find_scans, participant_rows, participants_of
from brainseg_torch.io.visits.study import visits_of_dataset


def run(arguments: Namespace) -> int:
    out, everyone = arguments.out, partial(participants_of, arguments.dataset)
    results = out / "sourcedata" / "brainseg"  # BIDS tools pass over `sourcedata`.
    if arguments.level == "group":
        if not results.is_dir():
            raise SettingsError(f"{out} holds no results. Run the participant level first.")
        claim(results, page=not arguments.no_report, into=out)
        if arguments.controls or stored_controls(results)[0]:
            choose_controls(
                results,
                controls_of(arguments),
                participant_rows(arguments.dataset, (each.name for each in results.iterdir())),
            )
        overview = write_overview(
            results, page=not arguments.no_report, into=out, participants=everyone()
        )
        say(f"Wrote {out / 'volumes.tsv'} for {overview.size} scan(s).")
        failures = [f"{name} is not finished: {cause}" for name, cause in overview.failures.items()]
        tell([], [*failures, *overview.warnings], quiet=arguments.quiet)
        return 0
    if arguments.controls:
        raise SettingsError("--controls goes with the level 'group', which writes the tables.")
    cohort = find_scans(arguments.dataset, arguments.participant_label, arguments.contrasts)
    describe_dataset(out)
    tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)
    if arguments.longitudinal:
        cohort = visits_of_dataset(cohort.subjects)
        tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)
    if has_tables := (out / "volumes.tsv").exists():
        claim(results, page=False, into=out)
    for subject in cohort.subjects:
        record_earlier_export(results / subject.name, out)

    def export(outcome: Outcome) -> None:
        if outcome.state != "failed":
            export_derivatives(results / outcome.subject, out, overwrite=outcome.state == "done")

    outcomes = run_subjects(arguments, cohort.subjects, results, export)
    if has_tables:  # The group level's tables must not outlive their results.
        write_overview(results, page=False, into=out, participants=everyone())
    return status_of(outcomes)
