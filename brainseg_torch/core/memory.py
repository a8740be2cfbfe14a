"""Memory that has been freed, and that the process still holds."""

import ctypes
import platform

LARGE_VOXELS = 30_000_000  # Below that, faulting the pages in again costs more than they do.


def release_memory(voxels: int) -> None:
    """Have glibc return it between a large scan's stages, whose maps do not fit into it."""
    if voxels > LARGE_VOXELS and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
