"""What every command does around its work."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.memory import reuse_memory, warm_heap

STOPPED = "Stopped. The same command continues from here."


class Terminated(KeyboardInterrupt):
    """SIGTERM, which a cluster's scheduler sends to end a job. It unwinds a run as Ctrl-C does."""


def say(message: str) -> None:
    """Print to standard error, with any control characters in a user's file names replaced."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in message)
    print(text, file=sys.stderr, flush=True)


def _sleep_when_idle() -> None:
    """Have idle threads give up their cores. OpenMP and OpenBLAS read this once, as they load.

    By default idle threads busy-wait. On a loaded machine they then take the core from the very
    thread that they are waiting for.
    """
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # 2**4 cycles, the least it takes.


@contextmanager
def _handling(number: int, handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(number) not in (signal.SIG_DFL, signal.default_int_handler):
        yield  # The calling program has its own handler.
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def _leave(number: int, _: Any) -> None:
    """Exit at once. An import can turn an exception into any other, and no file is open yet."""
    say(STOPPED)
    os._exit(128 + number)


def _terminate(number: int, _: Any) -> None:
    # A second SIGTERM must not interrupt the writing of the tables.
    signal.signal(number, signal.SIG_IGN)
    raise Terminated


def ending_cleanly() -> AbstractContextManager[None]:
    """Within this, SIGTERM runs `finally` blocks."""
    return _handling(signal.SIGTERM, _terminate)


@contextmanager
def heavy_imports(*, segments: bool = False) -> Iterator[None]:
    """Pause the garbage collector: importing torch makes a million objects, and frees none.

    A command that `segments` has its memory made ready meanwhile.
    """
    reuse_memory()
    if segments and "torch" not in sys.modules:
        warm_heap()
    _sleep_when_idle()
    gc.disable()
    try:
        with _handling(signal.SIGINT, _leave):
            yield
    finally:
        gc.freeze()
        gc.enable()


def exit_status(work: Callable[[], int]) -> int:
    """Turn the errors that a user can put right into one line and a status."""
    try:
        return work()
    except (InputError, OSError) as error:
        say(f"error: {error}")
        return 2 if isinstance(error, SettingsError) else 1
    except KeyboardInterrupt as stop:
        say(STOPPED)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
