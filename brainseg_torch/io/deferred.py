"""Import nibabel without pydicom, which it loads at once for a rare NIfTI header extension."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


def import_nibabel() -> None:
    """nibabel gets a stand-in, which loads pydicom if such an extension is ever read."""
    if "nibabel" in sys.modules or "pydicom" in sys.modules:
        return

    def look_up(name: str) -> Any:
        if sys.modules.get("pydicom") is not stand_in:
            return getattr(import_module("pydicom"), name)
        if name == "Dataset":  # While it is imported, nibabel wants this for annotations only.
            return object
        raise AttributeError(name)

    sys.modules["pydicom"] = stand_in = ModuleType("pydicom")
    vars(stand_in)["__getattr__"] = look_up
    try:
        import_module("nibabel")
    finally:
        del sys.modules["pydicom"]
