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
