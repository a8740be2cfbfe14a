"""The cores that a process may really use, and work that is shared among them."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

MOST_WORKERS = 4  # More would mostly wait for Python's lock.
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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


def in_threads(function: Callable[[Tensor], Tensor], pieces: Sequence[Tensor]) -> list[Tensor]:
    """Apply a function to each piece. For look-ups, which torch runs on one core of a CPU."""
    workers = min(torch.get_num_threads(), len(pieces), MOST_WORKERS)
    if workers < 2 or not pieces[0].is_cpu or torch.is_grad_enabled():
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(torch.no_grad()(function), pieces))
