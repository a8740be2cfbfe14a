"""What every command does around its work."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from brainseg_torch.errors import InputError, SettingsError


def say(message: str) -> None:
    """Print to standard error. Control characters in a user's names must not steer the terminal."""
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in message)
    print(text, file=sys.stderr, flush=True)


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Import torch quickly: it makes a million objects, and none of them is garbage."""
    # Large tensors then get huge pages, which spares most of their page faults.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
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
