from threading import Barrier
from types import SimpleNamespace

import torch

from brainseg_torch.batch.local import run_locally
from brainseg_torch.batch.worker import Job, Outcome
from brainseg_torch.io.subjects import Subject


def test_beside_a_gpu_several_subjects_are_read_and_written_while_one_computes():
    # Subjects 0 to 2 are being written, and 4 to 6 read, while 3 computes. Else this times out.
    meeting = Barrier(7, timeout=60)

    def meet(job, *numbers):
        if int(job.subject.name) in numbers:
            meeting.wait()
        return job

    def read(subject):
        if subject.name == "8":
            return Outcome("8", "skipped", "")
        return meet(Job(subject, *[None] * 4), 4, 5, 6)

    worker = SimpleNamespace(
        model=SimpleNamespace(device=torch.device("cuda")),
        plan=SimpleNamespace(threads=6),
        read=read,
        compute=lambda job: meet(job, 3).subject,
        write=lambda job, _: Outcome(meet(job, 0, 1, 2).subject.name, "done", ""),
    )
    outcomes = list(run_locally(worker, [Subject(str(n), ()) for n in range(10)]))
    assert [each.subject for each in outcomes] == list("0123456789")
    assert [each.state for each in outcomes] == ["done"] * 8 + ["skipped", "done"]
