import platform
import subprocess
import sys

import pytest

# Prints the page faults that a new array of 200 MB takes, with pages of 4 kB.
FAULTS = """
import os, resource, sys, threading
os.environ["THP_MEM_ALLOC_ENABLE"] = "0"
import ctypes
ctypes.CDLL(None).prctl(41, 1, 0, 0, 0)  # PR_SET_THP_DISABLE
from brainseg_torch.cli.process import heavy_imports
with heavy_imports(segments=sys.argv[1] == "True"):
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
filled = b"x" * (200 << 20)
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc's heap is prepared.")
def test_a_command_that_segments_finds_its_memory_mapped():
    cold, warm = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS, str(segments)]))
        for segments in (False, True)
    )
    assert warm < cold / 10


# Prints the page faults of 200 MB of arrays, after as many have been freed.
REUSE = """
import ctypes, resource, sys
from concurrent.futures import ThreadPoolExecutor
from brainseg_torch.core import memory
libc = ctypes.CDLL(None)
libc.prctl(41, 1, 0, 0, 0)
class Old:
    def mallopt(self, option, value):
        is_refused = option == memory.MMAP_THRESHOLD and value > 32 << 20
        return 0 if is_refused else libc.mallopt(option, value)
def faults():
    memory.reuse_memory()
    for _ in range(2):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        [b"x" * (40 << 20) for _ in range(5)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
if sys.argv[1] == "old glibc":
    memory._glibc = Old
    print(faults())
else:
    print(ThreadPoolExecutor().submit(faults).result())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc's heap is prepared.")
@pytest.mark.parametrize("where", ["old glibc", "a Dask worker's thread"])
def test_freed_memory_is_used_again(where, monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert int(subprocess.check_output([sys.executable, "-c", REUSE, where])) < 500
