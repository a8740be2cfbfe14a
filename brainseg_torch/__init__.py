"""Brain MRI tissue segmentation in PyTorch. Research software, not a medical device.

The names here and in `brainseg_torch.transforms` are the public interface. They load on first
use, so that `brainseg --help` does not wait for torch.
"""

from importlib import import_module
from typing import Any

from brainseg_torch import _moved
from brainseg_torch.core.names import VERSION

__version__ = VERSION
_HOMES = {
    "segment": "api",
    "load_model": "models.files",
    "save_model": "models.files",
    "train": "lightning.cohorts.training",
    "Result": "results.result",
    "Scan": "core.scan",
    "InputError": "core.errors",
}
__all__ = list(_HOMES)
_moved.install()


def __getattr__(name: str) -> Any:
    if name in _moved.HOMES or name in ("nn", "lightning"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
