"""`brainseg segment`."""

import json
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from brainseg_torch.batch.local import run_locally
from brainseg_torch.batch.overview import write_overview
from brainseg_torch.batch.worker import Outcome, Plan, Worker
from brainseg_torch.cli.process import say
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.configs import read_config, with_overrides
from brainseg_torch.io.folders import sweep
from brainseg_torch.io.tables import Subject, name_scans, read_cohort


def _absolute(subject: Subject) -> Subject:
    """Other machines have other working directories."""
    mask, lesion = (path and path.absolute() for path in (subject.mask, subject.lesion))
    return Subject(subject.name, tuple(path.absolute() for path in subject.images), mask, lesion)


def _start(arguments: Namespace, subjects: Sequence[Subject], out: Path) -> Iterator[Outcome]:
    config = with_overrides(
        read_config(arguments.config) if arguments.config else {}, arguments.set
    )
    plan = Plan(
        out=out.absolute(),
        model=arguments.model and arguments.model.absolute(),
        method=arguments.method,
        config=json.dumps(config, default=str),
        trust=arguments.trust,
        device=arguments.device,
        threads=arguments.threads,
        seed=arguments.seed or 0,
        report=not arguments.no_report,
        overwrite=arguments.overwrite,
        measure=tuple(arguments.measure),
        atlas=arguments.atlas and arguments.atlas.absolute(),
    )
    try:  # Even for a cluster, so that a wrong setting is one error and not one per subject.
        worker = Worker(replace(plan, device="cpu") if arguments.scheduler else plan)
    except SettingsError as error:
        raise SettingsError(f"{arguments.config}: {error}" if arguments.config else error) from None
    out.mkdir(parents=True, exist_ok=True)
    sweep(out)
    if not arguments.scheduler and (arguments.jobs or 1) == 1:
        return run_locally(worker, subjects)
    from brainseg_torch.batch.cluster import run_on_cluster

    subjects = [_absolute(subject) for subject in subjects]
    return run_on_cluster(plan, subjects, jobs=arguments.jobs, scheduler=arguments.scheduler)


def run_subjects(arguments: Namespace, subjects: Sequence[Subject], out: Path) -> list[Outcome]:
    """Segment, show progress, and bring the cohort's table up to date."""
    running, outcomes = _start(arguments, subjects, out), list[Outcome]()
    if not arguments.quiet:
        say(f"Segmenting {len(subjects)} subject(s) into {out}")
    try:
        for outcome in running:
            outcomes.append(outcome)
            if outcome.state == "failed":
                say(f"error: {outcome.message}")
            elif outcome.state == "stale" or not arguments.quiet:
                say(f"[{len(outcomes)}/{len(subjects)}] {outcome.subject}: {outcome.message}")
            for warning in outcome.warnings:
                say(f"warning: {outcome.subject}: {warning}")
    finally:
        sweep(out)
        write_overview(out, outcomes, page=not arguments.no_report)
    return outcomes


def status_of(outcomes: Sequence[Outcome]) -> int:
    return int(any(outcome.state in ("failed", "stale") for outcome in outcomes))


def run(arguments: Namespace) -> int:
    if arguments.cohort:
        try:
            subjects = read_cohort(arguments.cohort)
        except InputError as error:
            raise SettingsError(error) from None
        if arguments.cohort.resolve() == (arguments.out / "volumes.tsv").resolve():
            raise SettingsError(f"{arguments.cohort} would be replaced. Choose another -o.")
    else:
        subjects = [
            Subject(name, (scan, *arguments.others), arguments.mask, arguments.lesion)
            for name, scan in zip(name_scans(arguments.scans), arguments.scans, strict=True)
        ]
    return status_of(run_subjects(arguments, subjects, arguments.out))
