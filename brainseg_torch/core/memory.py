"""Spare a process its page faults, which would otherwise take longer than EM."""

import ctypes
import mmap
import os
import platform
import threading
from pathlib import Path

TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -2, -3, -4, -8  # Of `mallopt`.
BLOCK_BYTES = 64 << 20  # Under the threshold for `mmap`, so that a freed block stays in the heap.
WARM_BLOCKS = 10  # A little less than a 1 mm head needs.
LARGE_VOXELS = 30_000_000  # For smaller scans, the page faults cost more than the memory is worth.


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _has_huge_pages() -> bool:
    return Path("/sys/kernel/mm/transparent_hugepage").is_dir()


def reuse_memory() -> None:
    """Have glibc keep freed memory, and torch give large tensors pages of 2 MB."""
    if libc := _glibc():
        libc.mallopt(TRIM_THRESHOLD, 1 << 30)
        if not libc.mallopt(MMAP_THRESHOLD, 80 << 20):  # Up to 2.34, it takes 32 MB at most.
            libc.mallopt(MMAP_MAX, 0)
        libc.mallopt(ARENA_MAX, 1)
        if threading.current_thread() is not threading.main_thread():
            libc.mallopt(TOP_PAD, 2 * BLOCK_BYTES)  # Or this thread's arena unmaps its empty heaps.
    if _has_huge_pages():  # Without them, torch warns.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def release_memory(voxels: int) -> None:
    """Return freed memory to the system. A large scan's next stage could not reuse it."""
    if voxels > LARGE_VOXELS and (libc := _glibc()):
        libc.malloc_trim(0)


def _touch_and_free(libc: ctypes.CDLL) -> None:
    libc.malloc.restype = ctypes.c_void_p
    size = ctypes.c_size_t(BLOCK_BYTES)
    blocks = [start for _ in range(WARM_BLOCKS) if (start := libc.malloc(size))]
    for start in blocks:
        if os.environ.get("THP_MEM_ALLOC_ENABLE") == "1":
            page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
            libc.madvise(page, size, mmap.MADV_HUGEPAGE)
        ctypes.memset(start, 0, BLOCK_BYTES)
    for start in blocks:
        libc.free(ctypes.c_void_p(start))


def warm_heap() -> None:
    """Take the first scan's page faults on another core, while this one imports torch.

    In a virtual machine they cost over a second, since the host must supply each page too.
    """
    if libc := _glibc():
        threading.Thread(target=_touch_and_free, args=[libc], daemon=True).start()
