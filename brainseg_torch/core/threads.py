"""The cores that a process may really use, and work that is shared among them."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

A = TypeVar("A")
B = TypeVar("B")
SMALL_VOXELS = 400_000  # An operation on fewer gains less from a thread than it costs to wake one.
MOST_WORKERS = 4  # More would mostly wait for Python's lock.
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_is_shared = ContextVar("is_shared", default=False)  # Within a piece of `in_threads`.


def _quotas() -> Iterator[float]:
    """In cores, the limits of this process's control group and of those above it."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            # Version 2 names no controllers, and keeps both numbers in one file.
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            own = Path(group.lstrip("/"))
            for folder in (CGROUPS / controllers / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # No such group in a container, or "max".
                    text = " ".join((folder / name).read_text() for name in names)
                    quota, period = map(int, text.split())
                    if quota > 0:
                        yield quota / period


def usable_cores() -> int:
    """The cores in the CPU affinity, or the cgroup's quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _quotas())])


def use_threads(count: int | None = None) -> None:
    """Give torch `count` threads. By default, only lower its number to the usable cores."""
    count = count or min(torch.get_num_threads(), usable_cores())
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def with_threads(count: int) -> AbstractContextManager[object]:
    """Limit torch's threads for the operations that the calling thread runs.

    `torch.set_num_threads` would reach other threads, and change MKL's settings for good.
    """
    return _openmp().limit(limits=count) if count < torch.get_num_threads() else nullcontext()


def threads_for(voxels: Tensor) -> AbstractContextManager[object]:
    """Keep to one thread for a run of operations on tensors like this one, if it is small."""
    return with_threads(1) if voxels.is_cpu and voxels.numel() < SMALL_VOXELS else nullcontext()


def in_threads(function: Callable[[A], B], pieces: Sequence[A], like: Tensor) -> Iterator[B]:
    """Apply a function to each piece of work on tensors `like` this one, and keep their order.

    Torch shares each operation among its threads, which gains little where operations are small,
    and nothing for look-ups. So on a CPU, and without gradients, whole pieces are shared out.
    """
    workers = min(torch.get_num_threads(), len(pieces), MOST_WORKERS)
    if workers < 2 or not like.is_cpu or torch.is_grad_enabled() or _is_shared.get():
        yield from map(function, pieces)
        return
    context, each = copy_context(), torch.get_num_threads() // workers
    context.run(_is_shared.set, True)
    mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad

    def run(piece: A) -> B:
        with mode(), with_threads(each):
            return context.copy().run(function, piece)

    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(run, pieces)
