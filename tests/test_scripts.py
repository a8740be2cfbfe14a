"""`scripts/run`, with stand-ins for Python and pip."""

import shutil
import subprocess
from pathlib import Path

import pytest

RUN = Path(__file__).parents[1] / "scripts/run"
# As `python -c` it fails if it is old. As `python -m venv` it keeps a link that is there already.
PYTHON = """#!/bin/sh
case $1 in
    --version) echo "Python {version}" ;;
    -c) [ {version} != 3.9 ] ;;
    -m) mkdir -p "$3/bin"; : >"$3/pyvenv.cfg"; [ -e "$3/bin/python" ] || cp "$0" "$3/bin/python"
        for tool in pip uv; do cp "$(dirname "$0")/installer" "$3/bin/$tool"; done ;;
esac
"""
INSTALLER = '#!/bin/sh\ncase "$*" in *torch==*) exit 1 ;; esac\necho "$*" >>"$0.log"\n'


@pytest.fixture
def path(tmp_path):
    (folder := tmp_path / "path").mkdir()
    for tool in ("bash", "dirname", "cmp", "cp", "rm", "mkdir", "true"):
        (folder / tool).symlink_to(shutil.which(tool))
    add(folder / "installer", INSTALLER)
    add(folder / "python3", PYTHON.format(version="3.9"))
    return folder


def add(path, script):
    path.write_text(script)
    path.chmod(0o755)


def run(path):
    environment = {"PATH": str(path), "BRAINSEG_VENV": str(path.parent / "venv")}
    return subprocess.run([RUN, "true"], env=environment, capture_output=True, text=True)


def test_an_old_python_is_named_and_leaves_nothing_behind(path):
    ended = run(path)
    assert (
        ended.returncode and "needs Python 3.11 or later, and python3 is Python 3.9" in ended.stderr
    )
    assert not (path.parent / "venv").exists()


def test_an_old_pythons_environment_is_made_again_with_a_torch_that_has_a_wheel(path):
    venv = path.parent / "venv"
    subprocess.run([path / "python3", "-m", "venv", venv], check=True)
    add(path / "python3.11", PYTHON.format(version="3.11"))
    assert run(path).returncode == 0
    assert "Python 3.11" in (venv / "bin/python").read_text()
    assert "torch>=2.5,<3 --editable" in (venv / "bin/uv.log").read_text()
