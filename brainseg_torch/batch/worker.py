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

from brainseg_torch.api import checked, segment_visits, unchecked_result
from brainseg_torch.batch.requests import Request, Requests
from brainseg_torch.batch.resuming import SESSION_HASH, session_of
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, is_out_of_memory, too_large
from brainseg_torch.core.threads import use_threads
from brainseg_torch.io.atlases.regions import Atlas
from brainseg_torch.io.edits import Edits, has_edits, new_edits, read_edits
from brainseg_torch.io.fingerprints import detached_digest, input_digest
from brainseg_torch.io.folders import check_names, would_replace
from brainseg_torch.io.inputs import Inputs, read_inputs, stacked
from brainseg_torch.io.ledger import ForeignFileError
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.summaries import (
    FILES,
    PAGES,
    SUMMARY,
    has_images,
    is_damaged,
    read_summary,
    tissue_files,
)
from brainseg_torch.measures.edits import check_numbering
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
    atlases: tuple[str, ...] = ()
    discard_edits: bool = False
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
    """A subject that has been read. `before` is the summary of a result that it replaces."""

    subject: Subject
    inputs: Inputs
    fingerprint: dict[str, str]
    request: Request
    before: dict[str, Any] | None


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
        self._requests = Requests(model, plan.measure, plan.atlases)
        for atlas in self._requests.own.atlases:
            table = atlas.table if isinstance(atlas, Atlas) else None
            if table and table.resolve() == (plan.out / "atlas.tsv").resolve():
                raise InputError(f"{table} would be replaced. Choose another -o.")
        self._described = json.loads(json.dumps([model.settings, plan.seed, model_hash(model)]))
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
        return self._guarded(subject, lambda: self._read([subject])[0])

    def compute(self, job: Job) -> Result | Outcome:
        def step() -> Result:
            asked = job.request.measures, job.request.atlases
            result = unchecked_result(job.inputs, self.model, self.plan.seed, *asked)
            images = self._outputs(job.before)["images"]
            return on_host(result, images=images)  # Another thread may write it.

        return self._guarded(job.subject, step)

    def write(self, job: Job, result: Result) -> Outcome:
        return self._guarded(job.subject, lambda: self._write(job, result))

    def _digest_of(self, request: Request) -> str:
        described = [*self._described, *request.described()]
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()

    def _input_fingerprint(self, visits: Sequence[Subject]) -> dict[str, str]:
        voxels = detached_digest(path for each in visits for path in each.inputs())
        return {"input": input_digest(visits, self.plan.out)} | (
            {"voxels": voxels} if voxels else {}
        )

    def _outputs(self, before: dict[str, Any] | None) -> dict[str, bool]:
        """Short of --overwrite, a result that is brought up to date keeps its images and page."""
        kept = {} if self.plan.overwrite else before or {}
        return {
            "images": self.plan.images or (bool(kept) and has_images(kept)),
            "report": self.plan.report or PAGES[0] in kept.get(FILES, ()),
        }

    def _read(self, visits: Sequence[Subject]) -> Sequence[Job | Outcome]:
        """All are segmented or none, since change is only valid between visits of one run."""
        now, out = self._input_fingerprint(visits), self.plan.out
        for fault in filter(None, (visit.fault for visit in visits)):
            raise InputError(fault)
        stored = {out / v.name: found for v in visits if (found := read_summary(out / v.name))}
        if not self.plan.overwrite:
            ended = [
                self._existing(v, stored[out / v.name], now)
                for v in visits
                if out / v.name in stored
            ]
            if stale := [each for each in ended if each and each.state == "stale"]:
                return [replace(stale[0], subject=visit.name) for visit in visits]
            if len(skipped := [each for each in ended if each]) == len(visits):
                return skipped
        request = self._requests.keeping(stored, may_lose=self.plan.overwrite)
        fingerprint = now | {"settings": self._digest_of(request)}
        return [
            self._job(visit, fingerprint, request, stored.get(out / visit.name)) for visit in visits
        ]

    def _job(
        self,
        subject: Subject,
        fingerprint: dict[str, str],
        request: Request,
        before: dict[str, Any] | None,
    ) -> Job:
        folder, outputs = self.plan.out / subject.name, self._outputs(before)
        # The second look is for a result that another run has just finished.
        if not self.plan.overwrite and is_damaged(folder) and not read_summary(folder):
            raise InputError(damaged(folder))
        images = tissue_files(self.model.classes, len(subject.images)) if outputs["images"] else []
        names = [SUMMARY, *images, *PAGES * outputs["report"]]
        for path in subject.inputs():
            if would_replace(folder, path, names):
                raise InputError(
                    f"{path} lies in {folder} and would be replaced. Choose another -o. "
                    "To follow an edit of that result, leave this file out of the command."
                )
        check_names(folder, names)
        edits = Edits() if self.plan.discard_edits else read_edits(folder)
        check_numbering(edits, self.model)
        inputs = _inputs_of(subject).with_edits(edits)
        inputs.warnings.extend(request.lost)
        edited = {"edits": inputs.edits_digest} if inputs.edits_digest else {}
        return Job(subject, inputs, fingerprint | edited, request, before)

    def _run_together(self, visits: Sequence[Subject]) -> list[Outcome]:
        read = self._read(visits)
        if not (jobs := [each for each in read if isinstance(each, Job)]):
            return [each for each in read if isinstance(each, Outcome)]
        inputs, timings = [job.inputs for job in jobs], [visit.timing for visit in visits]
        asked = jobs[0].request.measures, jobs[0].request.atlases
        course = segment_visits(inputs, self.model, self.plan.seed, *asked, timings)
        for visit, result in zip(visits[1:], course.results[1:], strict=True):
            result.summary[CHANGE] |= {"person": visit.person or None, "from": visits[0].name}
        return list(map(self.write, jobs, course.results))

    def _existing(
        self, subject: Subject, summary: dict[str, Any], now: dict[str, str]
    ) -> Outcome | None:
        """None if the result is this scan's and this model's, but lacks a measure or an edit."""
        # Earlier releases stored no hash of detached voxels.
        before = {"voxels": now.get("voxels"), **summary.get("fingerprint", {})}
        is_same = before.get("settings") == self._digest_of(self._requests.own)
        theirs = [summary.get(key) for key in ("settings", "seed", "model_hash")]
        changed = ["input"] * any(before.get(key) != now[key] for key in now)
        changed += ["settings"] * (not is_same and theirs != self._described)
        if changed:
            cause = f"skipped, but its {' and '.join(changed)} changed since the result was written"
            return Outcome(subject.name, "stale", f"{cause}. Pass --overwrite to redo it.")
        folder = self.plan.out / subject.name
        if has_edits(folder) if self.plan.discard_edits else new_edits(folder):
            return None
        if not is_same and self._requests.adds_to(summary):
            return None
        if self.plan.images and not has_images(summary):
            cause = "skipped, but it was written with --no-images. Pass --overwrite to redo it."
            return Outcome(subject.name, "stale", cause)
        return Outcome(
            subject.name, "skipped", "already finished, skipped", (*summary["warnings"],)
        )

    def _write(self, job: Job, result: Result) -> Outcome:
        name, folder, plan = job.subject.name, self.plan.out / job.subject.name, self.plan
        checked(result, job.inputs).summary |= {"subject": name, "fingerprint": job.fingerprint}
        if job.request.named:
            result.summary["atlases"] = job.request.records()
        if session := session_of(job.subject):
            result.summary[SESSION_HASH] = session
        try:
            options = self._outputs(job.before) | {"discard_edits": plan.discard_edits}
            result.save(folder, overwrite=plan.overwrite or job.before is not None, **options)
        except OSError as error:
            if type(error) is FileExistsError and (summary := read_summary(folder)):
                now = {k: v for k, v in job.fingerprint.items() if k in ("input", "voxels")}
                cause = "skipped: another run has just written it with other measures. Run again."
                return self._existing(job.subject, summary, now) or Outcome(name, "stale", cause)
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
