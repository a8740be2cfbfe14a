"""What every command does around its work."""

import ctypes
import gc
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from brainseg_torch.core.errors import InputError, SettingsError


def say(message: str) -> None:
    """Print to standard error. Control characters in a user's names must not steer the terminal."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in message)
    print(text, file=sys.stderr, flush=True)


def _reuse_memory() -> None:
    """Have glibc keep freed tensors' memory. Asking the kernel for it again is slower than EM."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        for option, value in ((trim_threshold, 1 << 30), (mmap_threshold, 1 << 26), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Import torch quickly: it makes a million objects, and none of them is garbage."""
    _reuse_memory()
    gc.disable()
    try:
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
    except KeyboardInterrupt:
        say("Stopped. The same command continues from here.")
        return 130
