"""The cores that a process may really use, and work that is shared among them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import loky
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

A = TypeVar("A")
B = TypeVar("B")
SMALL_VOXELS = 400_000  # An operation on fewer gains less from a thread than it costs to wake one.
MOST_WORKERS = 4  # More would mostly wait for Python's lock.
_is_shared = ContextVar("is_shared", default=False)  # Within a piece of `in_threads`.


def usable_cores() -> int:
    """The cores in the CPU affinity, or the container's quota if that is less."""
    return loky.cpu_count()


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
