import os
import subprocess
import sys

import pytest

# Ends the command at its first import of a library with threads, and prints what that would read.
WATCH = """
import os, sys
def watch(event, arguments):
    if event == "import" and arguments[0] in ("torch", "numpy"):
        print(os.environ.get("OMP_WAIT_POLICY"), flush=True)
        os._exit(0)
sys.addaudithook(watch)
from brainseg_torch.cli.{} import main
main({})
"""


@pytest.mark.parametrize("own", [None, "ACTIVE"])
@pytest.mark.parametrize(
    "command", [("main", ["segment", "a.nii", "-o", "out"]), ("fast", ["a.nii"])]
)
def test_idle_threads_sleep_unless_the_user_says_otherwise(command, own):
    variables = {k: v for k, v in os.environ.items() if k != "OMP_WAIT_POLICY"}
    variables |= {"OMP_WAIT_POLICY": own} if own else {}
    words = [sys.executable, "-c", WATCH.format(*command)]
    assert subprocess.check_output(words, env=variables, text=True).strip() == (own or "PASSIVE")
