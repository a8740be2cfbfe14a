"""Nested settings, as plain dictionaries."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from brainseg_torch.core.errors import SettingsError

Settings = dict[str, Any]


def unknown(kind: str, name: object, known: Iterable[str], prefix: str = "") -> SettingsError:
    """An error that suggests the nearest known name."""
    known = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), known, 1)
    hint = f"Did you mean '{prefix}{close[0]}'?" if close else f"Choose from: {', '.join(known)}."
    return SettingsError(f"Unknown {kind} '{prefix}{name}'. {hint}")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """`base` with nested changes. A part whose `type` changes is replaced whole."""
    result = dict(base)
    for key, new in changes.items():
        old = result.get(key)
        nested = isinstance(old, Mapping) and isinstance(new, Mapping)
        same = nested and new.get("type", old.get("type")) == old.get("type")  # type: ignore[union-attr]
        result[key] = merged(old, new) if same else new  # type: ignore[arg-type]
    return result
