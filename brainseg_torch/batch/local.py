"""Run subjects in this process, reading the next and writing the last while one computes."""

from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from brainseg_torch.batch.worker import Outcome, Worker
from brainseg_torch.io.subjects import Subject, by_person


def run_locally(worker: Worker, subjects: Sequence[Subject]) -> Generator[Outcome, None, None]:
    """Yield outcomes in order. At most three subjects, or one person's visits, are in memory."""
    if len(subjects) < 2 or any(subject.person is not None for subject in subjects):
        for visits in by_person(subjects):
            yield from worker.run_person(visits)
        return
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        reading = reader.submit(worker.read, subjects[0])
        writing: Future[Outcome] | None = None
        for following in [*subjects[1:], None]:
            job = reading.result()
            if following is not None:
                reading = reader.submit(worker.read, following)
            result = job if isinstance(job, Outcome) else worker.compute(job)
            if writing is not None:
                yield writing.result()
                writing = None
            if isinstance(result, Outcome):
                yield result
            elif not isinstance(job, Outcome):
                writing = writer.submit(worker.write, job, result)
            del job, result
        if writing is not None:
            yield writing.result()
