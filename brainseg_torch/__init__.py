"""Brain MRI tissue segmentation in PyTorch. Research software, not a medical device.

The names here and in `brainseg_torch.transforms` are the public interface. They load on first
use, so that `brainseg --help` does not wait for torch.
"""

from importlib import import_module
from typing import Any

from brainseg_torch.names import VERSION

__version__ = VERSION
_HOMES = {
    "segment": "api",
    "load_model": "io.models",
    "save_model": "io.models",
    "train": "training.cohort_training",
    "Result": "result",
    "Scan": "scan",
    "InputError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
