"""What happens to one subject in a run: check, read, segment, write."""

import errno
import hashlib
import json
import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

from brainseg_torch.api import segment_inputs, segment_visits
from brainseg_torch.batch.resuming import SESSION_HASH, session_of
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, is_out_of_memory, too_large
from brainseg_torch.core.threads import use_threads
from brainseg_torch.io.fingerprints import detached_digest, file_digest, input_digest
from brainseg_torch.io.folders import check_names, would_replace
from brainseg_torch.io.inputs import Inputs, read_inputs, stacked
from brainseg_torch.io.ledger import ForeignFileError
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.summaries import (
    PAGES,
    SUMMARY,
    has_images,
    is_damaged,
    read_summary,
    tissue_files,
)
from brainseg_torch.measures.mni.atlas import load_atlas
from brainseg_torch.measures.registry import resolve_measures
from brainseg_torch.models.files import load_model, model_hash
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.results.host import on_host
from brainseg_torch.results.longitudinal import CHANGE
from brainseg_torch.results.result import Result

T = TypeVar("T")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


@dataclass(frozen=True)
class Plan:
    """What is the same for every subject of a run. It can be sent to another machine."""

    out: Path
    model: Path | None = None
    method: str | None = None
    config: str = "{}"  # As JSON, because a plan must be hashable to key a worker's cache.
    trust: bool = False
    device: str = "auto"
    threads: int | None = None
    seed: int = 0
    report: bool = True
    overwrite: bool = False
    measure: tuple[str, ...] = ()
    atlas: Path | None = None
    images: bool = True
    # Unique to each run, so that a long-lived cluster reloads the model, whose file may have
    # changed.
    run: uuid.UUID = field(default_factory=uuid.uuid4)


@dataclass(frozen=True)
class Outcome:
    """How one subject ended.

    `stale` means that a result from other inputs or settings exists. A failure `ends_run` if no
    other subject could be written either.
    """

    subject: str
    state: Literal["done", "skipped", "stale", "failed"]
    message: str
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    ends_run: bool = False


@dataclass(frozen=True)
class Job:
    """A subject that has been read."""

    subject: Subject
    inputs: Inputs
    fingerprint: dict[str, str]


def damaged(folder: Path) -> str:
    return f"{folder / SUMMARY} is damaged or missing. Segment its scan again, with --overwrite."


def unwritten(subject: str, error: OSError, out: Path) -> Outcome:
    """The outcome of a subject whose files could not be written."""
    if error.errno in NO_ROOM or not os.access(out, os.W_OK):
        cause = f"{out} cannot be written ({error.strerror}), so the run stops at {subject}."
        return Outcome(subject, "failed", f"{cause} The same command continues it.", ends_run=True)
    return Outcome(subject, "failed", f"{subject} was not written: {error}")


def _inputs_of(subject: Subject) -> Inputs:
    first, *others = subject.images
    images = [stacked([first, *subject.echoes]) if subject.echoes else first, *others]
    return read_inputs(images, subject.mask, subject.lesion, series=subject.series)


class Worker:
    """Holds the model. Each step returns its product, or the subject's final `Outcome`."""

    def __init__(self, plan: Plan) -> None:
        self.plan, device = plan, find_device(plan.device)
        use_threads(plan.threads)
        config = json.loads(plan.config)
        model = load_model(plan.model, method=plan.method, config=config, trust=plan.trust)
        self.measures = resolve_measures(plan.measure, model, has_atlas=bool(plan.atlas))
        self.atlas = load_atlas(plan.atlas) if plan.atlas else None
        table = self.atlas and self.atlas.table
        if table and table.resolve() == (plan.out / "atlas.tsv").resolve():
            raise InputError(f"{table} would be replaced. Choose another -o.")
        self._settings_digest = self._digest_of(model)
        self.model: Segmenter = model.to(device)

    def run(self, subject: Subject) -> Outcome:
        job = self.read(subject)
        if isinstance(job, Outcome):
            return job
        result = self.compute(job)
        return result if isinstance(result, Outcome) else self.write(job, result)

    def run_person(self, visits: Sequence[Subject]) -> list[Outcome]:
        """One person's visits together. If one cannot be segmented, none is."""
        if len(visits) == 1:
            return [self.run(visits[0])]
        found = self._guarded(visits[0], lambda: self._run_together(visits))
        return (
            [replace(found, subject=v.name) for v in visits]
            if isinstance(found, Outcome)
            else found
        )

    def read(self, subject: Subject) -> Job | Outcome:
        return self._guarded(subject, lambda: self._read(subject, self._fingerprint([subject])))

    def compute(self, job: Job) -> Result | Outcome:
        def step() -> Result:
            result = segment_inputs(
                job.inputs, self.model, self.plan.seed, self.measures, self.atlas
            )
            return on_host(result, images=self.plan.images)  # Another thread may write it.

        return self._guarded(job.subject, step)

    def write(self, job: Job, result: Result) -> Outcome:
        return self._guarded(job.subject, lambda: self._write(job, result))

    def _digest_of(self, model: Segmenter) -> str:
        described = [model.settings, self.plan.seed, model_hash(model)]
        described += [*self.measures, *([file_digest(self.plan.atlas)] if self.plan.atlas else [])]
        described += self.atlas.names if self.atlas and self.atlas.table else []
        described += [self.atlas.space] if self.atlas and self.atlas.space else []
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()

    def _fingerprint(self, subjects: Sequence[Subject]) -> dict[str, str]:
        found = {"input": input_digest(subjects, self.plan.out), "settings": self._settings_digest}
        paths = [*(path for each in subjects for path in each.inputs()), self.plan.atlas]
        voxels = detached_digest(filter(None, paths))
        return found | {"voxels": voxels} if voxels else found

    def _read(self, subject: Subject, fingerprint: dict[str, str]) -> Job | Outcome:
        if subject.fault:
            raise InputError(subject.fault)
        folder = self.plan.out / subject.name
        summary = read_summary(folder)
        if summary is not None and not self.plan.overwrite:
            return self._existing(subject, summary, fingerprint)
        # The second look is for a result that another run has just finished.
        if not self.plan.overwrite and is_damaged(folder) and not read_summary(folder):
            raise InputError(damaged(folder))
        images = tissue_files(self.model.classes, len(subject.images)) if self.plan.images else []
        names = [SUMMARY, *images, *PAGES * self.plan.report]
        for path in subject.inputs():
            if would_replace(folder, path, names):
                raise InputError(
                    f"{path} lies in {folder} and would be replaced. Choose another -o."
                )
        check_names(folder, names)
        return Job(subject, _inputs_of(subject), fingerprint)

    def _run_together(self, visits: Sequence[Subject]) -> list[Outcome]:
        fingerprint = self._fingerprint(visits)
        jobs = [self._read(visit, fingerprint) for visit in visits]
        ended = [job for job in jobs if isinstance(job, Outcome)]
        if stale := [outcome for outcome in ended if outcome.state == "stale"]:
            # Change is only valid between visits that were segmented together.
            return [replace(stale[0], subject=visit.name) for visit in visits]
        if len(ended) == len(visits):
            return ended
        read = [
            j.inputs if isinstance(j, Job) else _inputs_of(v)
            for j, v in zip(jobs, visits, strict=True)
        ]
        seed, timings = self.plan.seed, [visit.timing for visit in visits]
        course = segment_visits(read, self.model, seed, self.measures, self.atlas, timings)
        for visit, result in zip(visits[1:], course.results[1:], strict=True):
            result.summary[CHANGE] |= {"person": visit.person or None, "from": visits[0].name}
        pairs = zip(jobs, course.results, strict=True)
        return [self.write(job, result) if isinstance(job, Job) else job for job, result in pairs]

    def _existing(self, subject: Subject, summary: dict[str, Any], now: dict[str, str]) -> Outcome:
        # Earlier releases stored no hash of detached voxels.
        before = {"voxels": now.get("voxels"), **summary.get("fingerprint", {})}
        keys = [key for key in now if before.get(key) != now[key]]
        changed = dict.fromkeys("input" if key == "voxels" else key for key in keys)
        if not changed and self.plan.images and not has_images(summary):
            cause = "skipped, but it was written with --no-images. Pass --overwrite to redo it."
            return Outcome(subject.name, "stale", cause)
        if not changed:
            return Outcome(
                subject.name, "skipped", "already finished, skipped", (*summary["warnings"],)
            )
        cause = f"skipped, but its {' and '.join(changed)} changed since the result was written"
        return Outcome(subject.name, "stale", f"{cause}. Pass --overwrite to redo it.")

    def _write(self, job: Job, result: Result) -> Outcome:
        name, folder = job.subject.name, self.plan.out / job.subject.name
        result.summary |= {"subject": name, "fingerprint": job.fingerprint}
        if session := session_of(job.subject):
            result.summary[SESSION_HASH] = session
        try:
            plan = self.plan
            result.save(folder, report=plan.report, overwrite=plan.overwrite, images=plan.images)
        except OSError as error:
            if type(error) is FileExistsError and (summary := read_summary(folder)):
                return self._existing(job.subject, summary, job.fingerprint)
            return unwritten(name, error, self.plan.out)
        volumes = ", ".join(f"{tissue} {ml:.0f} ml" for tissue, ml in result.volumes_ml.items())
        return Outcome(name, "done", volumes, (*result.warnings,), (*result.summary["notes"],))

    def _guarded(self, subject: Subject, step: Callable[[], T]) -> T | Outcome:
        """Run a step, and turn any error into a failed `Outcome`, so that the run goes on."""
        try:
            return step()
        except (InputError, ForeignFileError) as error:
            cause = str(error)
        except Exception as error:
            if os.environ.get("BRAINSEG_DEBUG"):
                raise
            reason = error if isinstance(error, OSError) else f"{type(error).__name__}: {error}"
            cause = f"{subject.images[0]} was not finished: {reason}"
            if is_out_of_memory(error):
                cause = str(too_large(subject.images[0]))
        return Outcome(subject.name, "failed", " ".join(cause.split("\n")))
