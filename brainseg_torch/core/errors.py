"""The errors that a user can put right. Their messages are one line and name the cause."""

import errno
import re

# From torch's allocators, C++, oneDNN, ITK and Python, whose threads need memory for their stacks.
_NO_MEMORY = re.compile(
    r"can't allocate memory|(not enough|out of) memory|bad_alloc|failed to allocate"
    r"|could not (create|execute) a (primitive|memory( object)?)$|can't start new thread",
    re.I | re.M,
)


class InputError(ValueError):
    """An image, table or model file that cannot be used."""


class SettingsError(InputError):
    """A wrong option or config."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means a lack of memory. Outside CUDA, only torch's message says so."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    is_worded = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)) is not None
    return is_worded or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"


def too_large(name: object, device: str = "cpu") -> InputError:
    advice = (
        "Allow more memory, or run fewer jobs at once." if device == "cpu" else "Use --device cpu."
    )
    return InputError(f"{name} does not fit into the memory of {device}. {advice}")
