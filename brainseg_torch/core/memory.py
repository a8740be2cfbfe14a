"""Memory that has been freed, and that the process still holds."""

import ctypes
import platform

LARGE_VOXELS = 30_000_000  # For smaller scans, the page faults cost more than the memory is worth.


def release_memory(voxels: int) -> None:
    """Return freed memory to the system. A large scan's next stage could not reuse it."""
    if voxels > LARGE_VOXELS and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
