"""Run subjects on Dask workers, which must see the same files."""

import logging
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from threading import Lock

import torch

from brainseg_torch.batch.worker import Outcome, Plan, Worker
from brainseg_torch.core.devices import first_that_works
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.memory import reuse_memory
from brainseg_torch.core.threads import usable_cores
from brainseg_torch.io.subjects import Subject, by_person

KILLED = "each worker that tried it was killed, most likely for lack of memory. Run fewer jobs."
_ONE_AT_A_TIME = Lock()  # A worker's threads share torch's seed and its cores.


@lru_cache(maxsize=1)
def _worker(plan: Plan) -> Worker:
    reuse_memory()  # Dask's nanny has glibc give back all that is freed.
    return Worker(plan)


def device_for(requested: str, worker_name: object, gpus: int) -> str:
    """Numbered workers take the visible GPUs in turn."""
    if requested not in ("auto", "cuda") or not gpus or not str(worker_name).isdigit():
        return requested
    return f"cuda:{int(str(worker_name)) % gpus}"


def _working_device(requested: str, worker_name: object) -> tuple[str, list[str]]:
    """This worker's device, with a warning if `auto` had to pass over a GPU that fails."""
    device = device_for(requested, worker_name, torch.cuda.device_count())
    if requested != "auto":
        return device, []
    working, flags = first_that_works(None if device == "auto" else [torch.device(device)])
    return str(working), flags


def _run(plan: Plan, visits: Sequence[Subject]) -> list[Outcome]:
    from distributed import get_worker

    with _ONE_AT_A_TIME:
        device, flags = _working_device(plan.device, get_worker().name)
        # The nanny sets OMP_NUM_THREADS=1, but a worker's threads are all for this one subject.
        threads = plan.threads or min(get_worker().state.nthreads, usable_cores())
        outcomes = _worker(replace(plan, device=device, threads=threads)).run_person(visits)
    return [replace(each, warnings=(*flags, *each.warnings)) for each in outcomes]


def run_on_cluster(
    plan: Plan, subjects: Sequence[Subject], *, jobs: int | None, scheduler: str | None
) -> Generator[Outcome, None, None]:
    """Yield outcomes as they finish. If a worker dies, Dask gives its subject to another."""
    try:
        from distributed import Client, KilledWorker, LocalCluster, as_completed
    except ImportError:
        raise SettingsError(
            "--jobs and --scheduler need Dask: install the extra 'cluster'."
        ) from None
    with ExitStack() as stack:
        address = scheduler
        if scheduler is None:
            if plan.device == "auto" and first_that_works()[0].type == "cpu":
                plan = replace(plan, device="cpu")  # The command has warned of a GPU that fails.
            gpus = torch.cuda.device_count() if plan.device in ("auto", "cuda") else 0
            workers = min(jobs or 1, gpus or len(subjects))
            plan = replace(plan, threads=plan.threads or max(usable_cores() // workers, 1))
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(address, timeout=15))
        except (OSError, ValueError) as error:
            raise SettingsError(f"No Dask scheduler answers at {scheduler} ({error}).") from None
        futures = {
            client.submit(_run, plan, each, pure=False): each for each in by_person(subjects)
        }
        for future in as_completed(futures):
            try:
                outcomes = future.result()
            except Exception as error:
                cause = KILLED if isinstance(error, KilledWorker) else error
                outcomes = [
                    Outcome(each.name, "failed", f"{each.name} was not finished: {cause}")
                    for each in futures[future]
                ]
            yield from outcomes
