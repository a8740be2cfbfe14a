"""The released model that a recipe starts from, out of the clone's history."""

import subprocess
from pathlib import Path

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter

DEFAULT_MODEL = "brainseg_torch/bundled/dmc-em.safetensors"


def released_model(commit: str, folder: Path) -> Segmenter:
    """The default model of a commit. A copy of its file is kept in `folder`."""
    if not (path := folder / "start.safetensors").exists():
        command = ["git", "cat-file", "blob", "--end-of-options", f"{commit}:{DEFAULT_MODEL}"]
        shown = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=False)
        if shown.returncode:
            raise InputError(
                f"The recipe starts from {DEFAULT_MODEL} of commit {commit}, which git cannot "
                "find. Run it in a clone that has the whole history."
            )
        replace_file(path, shown.stdout)
    return load_model(path)
