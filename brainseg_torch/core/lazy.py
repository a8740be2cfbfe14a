"""Public names that load on first use."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any


def load_name(package: str, homes: Mapping[str, str], name: str) -> Any:
    """A package's `__getattr__`. `homes` gives each name's module within brainseg_torch."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(import_module(f"brainseg_torch.{homes[name]}"), name)
