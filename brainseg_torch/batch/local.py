"""Run subjects in this process, reading the next and writing the last while one computes."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

from brainseg_torch.batch.worker import Job, Outcome, Worker
from brainseg_torch.core.threads import usable_cores
from brainseg_torch.io.subjects import Subject, by_person

CORES_PER_LANE, MOST_LANES = 2, 8


def lanes_for(worker: Worker) -> int:
    """How many subjects are read at once, and as many written. A GPU leaves the cores free."""
    if worker.model.device.type == "cpu":
        return 1
    return min(max((worker.plan.threads or usable_cores()) // CORES_PER_LANE, 1), MOST_LANES)


def run_locally(worker: Worker, subjects: Sequence[Subject]) -> Generator[Outcome, None, None]:
    """Yield outcomes in order. Beside the subject that computes, each lane holds two in memory."""
    if len(subjects) < 2 or any(subject.person is not None for subject in subjects):
        for visits in by_person(subjects):
            yield from worker.run_person(visits)
        return
    lanes = lanes_for(worker)
    with ThreadPoolExecutor(lanes) as readers, ThreadPoolExecutor(lanes) as writers:
        unread = (readers.submit(worker.read, subject) for subject in subjects)
        reading, writing = deque(islice(unread, lanes)), deque[Future[Outcome] | Outcome]()

        def finished() -> Outcome:
            return first if isinstance(first := writing.popleft(), Outcome) else first.result()

        while reading:
            job = reading.popleft().result()
            reading.extend(islice(unread, 1))
            result = worker.compute(job) if isinstance(job, Job) else job
            if len(writing) == lanes:
                yield finished()
            if isinstance(result, Outcome):
                writing.append(result)
            elif isinstance(job, Job):
                writing.append(writers.submit(worker.write, job, result))
            del job, result
        while writing:
            yield finished()
