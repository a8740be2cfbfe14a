"""Brain MRI tissue segmentation in PyTorch. Research software, not a medical device.

The names here and in `nn`, `lightning` and `transforms` are the public interface. They load on
first use, so that `brainseg --help` does not wait for torch.
"""

from importlib import import_module
from typing import Any

from brainseg_torch.core.lazy import load_name
from brainseg_torch.core.names import VERSION

__version__ = VERSION
_HOMES = {
    "segment": "api",
    "longitudinal": "api",
    "load_model": "models.files",
    "save_model": "models.files",
    "train": "lightning.cohorts.training",
    "Result": "results.result",
    "LongitudinalResult": "results.longitudinal",
    "Scan": "core.scan",
    "InputError": "core.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("nn", "lightning"):
        return import_module(f"{__name__}.{name}")
    return load_name(__name__, _HOMES, name)
