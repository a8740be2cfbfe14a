"""`brainseg segment`."""

import json
from argparse import Namespace
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from brainseg_torch.batch.local import run_locally
from brainseg_torch.batch.overview import choose_controls, claim, stored_rows, write_overview
from brainseg_torch.batch.resuming import in_own_folders
from brainseg_torch.batch.worker import Outcome, Plan, Worker, unwritten
from brainseg_torch.cli.process import ending_cleanly, say
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.configs import read_configs, with_overrides
from brainseg_torch.io.controls import Controls
from brainseg_torch.io.folders import sweep, under_stored_names
from brainseg_torch.io.subjects import Subject, name_scans, possible_names
from brainseg_torch.io.tables import Cohort, read_table
from brainseg_torch.measures.atlases import is_desikan
from brainseg_torch.models.files import load_model

COHORT_TABLES = (
    "volumes",
    "structures",
    "thickness",
    "cortex",
    "lesions",
    "atlas",
    "change",
    "area",
    "standard_errors",
    "z_scores",
    "centiles",
)


def _absolute(subject: Subject) -> Subject:
    """The subject with absolute paths, since workers may have other working directories."""
    mask, lesion = (path and path.absolute() for path in (subject.mask, subject.lesion))
    images = tuple(path.absolute() for path in subject.images)
    return replace(subject, images=images, mask=mask, lesion=lesion)


def controls_of(arguments: Namespace) -> Controls | None:
    return Controls(*arguments.controls) if arguments.controls else None


def _start(
    arguments: Namespace, subjects: Sequence[Subject], out: Path
) -> Generator[Outcome, None, None]:
    which = {"path": arguments.model, "method": arguments.method, "trust": arguments.trust}
    base = load_model(**which).settings if arguments.config[1:] else None
    config = with_overrides(read_configs(arguments.config, base), arguments.set)
    plan = Plan(
        out=out.absolute(),
        model=arguments.model and arguments.model.absolute(),
        method=arguments.method,
        config=json.dumps(config),
        trust=arguments.trust,
        device=arguments.device,
        threads=arguments.threads,
        seed=arguments.seed or 0,
        report=not arguments.no_report,
        images=not arguments.no_images,
        overwrite=arguments.overwrite,
        measure=tuple(arguments.measure),
        atlases=tuple(a if is_desikan(a) else str(Path(a).absolute()) for a in arguments.atlas),
        discard_edits=arguments.discard_edits,
    )
    try:  # Load the model here even for a cluster, so that a wrong setting is reported once.
        worker = Worker(replace(plan, device="cpu") if arguments.scheduler else plan)
    except SettingsError as error:
        sources = " with ".join(arguments.config)
        raise SettingsError(f"{sources}: {error}" if sources else error) from None
    claim(out, page=plan.report)
    if arguments.command != "bids":
        choose_controls(
            out,
            controls_of(arguments),
            {s.name: s.columns for s in subjects if s.columns is not None},
        )
    sweep(out)
    if not arguments.scheduler and (arguments.jobs or 1) == 1:
        return run_locally(worker, subjects)
    from brainseg_torch.batch.cluster import run_on_cluster

    subjects = [_absolute(subject) for subject in subjects]
    return run_on_cluster(plan, subjects, jobs=arguments.jobs, scheduler=arguments.scheduler)


def tell(notes: Sequence[str], warnings: Sequence[str], *, quiet: bool, about: str = "") -> None:
    for note in [] if quiet else notes:
        say(f"note: {about}{note}")
    for warning in warnings:
        say(f"warning: {about}{warning}")


def _show(outcome: Outcome, count: str, *, quiet: bool) -> None:
    if outcome.state == "failed":
        say(f"error: {outcome.message}")
    elif outcome.state == "stale" or not quiet:
        say(f"{count} {outcome.subject}: {outcome.message}")
    tell(outcome.notes, outcome.warnings, quiet=quiet, about=f"{outcome.subject}: ")


def run_subjects(
    arguments: Namespace,
    subjects: Sequence[Subject],
    out: Path,
    then: Callable[[Outcome], None] = lambda _: None,
) -> list[Outcome]:
    """Segment, show progress, and bring the cohort's table up to date, even if stopped."""
    subjects = under_stored_names(subjects, out)
    running, outcomes = _start(arguments, subjects, out), list[Outcome]()
    if not arguments.quiet:
        say(f"Segmenting {len(subjects)} subject(s) into {out}")
    with ending_cleanly():
        try:
            with closing(running):
                for outcome in running:
                    outcomes.append(outcome)
                    _show(outcome, f"[{len(outcomes)}/{len(subjects)}]", quiet=arguments.quiet)
                    try:
                        then(outcome)
                    except OSError as error:
                        outcomes[-1] = unwritten(outcome.subject, error, out)
                        say(f"error: {outcomes[-1].message}")
                    if outcomes[-1].ends_run:
                        break
        finally:
            sweep(out)
            overview = write_overview(out, outcomes, subjects, page=not arguments.no_report)
    tell([], overview.warnings, quiet=arguments.quiet)
    return outcomes


def status_of(outcomes: Sequence[Outcome]) -> int:
    return int(any(outcome.state in ("failed", "stale") for outcome in outcomes))


def _listed(arguments: Namespace) -> Cohort:
    if not arguments.cohort:
        masks = arguments.mask, arguments.lesion
        return Cohort(
            [
                Subject(name, (scan, *arguments.others), *masks, other_names=possible_names(scan))
                for name, scan in zip(name_scans(arguments.scans), arguments.scans, strict=True)
            ]
        )
    table = arguments.cohort.resolve()
    if table.parent == arguments.out.resolve() and table.name in [
        f"{n}.tsv" for n in COHORT_TABLES
    ]:
        raise SettingsError(f"{arguments.cohort} would be replaced. Choose another -o.")
    try:
        return read_table(arguments.cohort, arguments.covariates)
    except InputError as error:
        raise SettingsError(error) from None


def cohort_of(arguments: Namespace, series: str | None = None) -> Cohort:
    """The scans or the table's rows, under the names of the results that they already have."""
    cohort, out = _listed(arguments), arguments.out
    subjects = [replace(each, series=each.series or series) for each in cohort.subjects]
    return replace(cohort, subjects=in_own_folders(subjects, out, stored_rows(out)))


def run(arguments: Namespace) -> int:
    cohort = cohort_of(arguments, arguments.series)
    tell(cohort.notes, cohort.warnings, quiet=arguments.quiet)
    return status_of(run_subjects(arguments, cohort.subjects, arguments.out))
