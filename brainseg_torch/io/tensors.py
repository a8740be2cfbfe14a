"""The bundled tensors of a measure, which are compressed because atlases are mostly flat."""

from pathlib import Path
from typing import TypeVar

import safetensors.torch
from isal import igzip
from torch import nn

from brainseg_torch.io.atomic import replace_file

BUNDLED = Path(__file__).parents[1] / "bundled"
M = TypeVar("M", bound=nn.Module)


def load_bundled(module: M, name: str) -> M:
    content = igzip.decompress((BUNDLED / f"{name}.safetensors.gz").read_bytes())
    module.load_state_dict(safetensors.torch.load(content))
    return module


def save_bundled(module: nn.Module, name: str, folder: Path) -> None:
    """Save a module's tensors in half precision."""
    state = {n: t.half() if t.is_floating_point() else t for n, t in module.state_dict().items()}
    content = safetensors.torch.save({n: t.cpu().contiguous() for n, t in state.items()})
    replace_file(folder / f"{name}.safetensors.gz", igzip.compress(content, 3, mtime=0))
