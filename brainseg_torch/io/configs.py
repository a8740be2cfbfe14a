"""YAML configs: the user's, and the ones that ship with the package."""

import json
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.nested import Settings, merged
from brainseg_torch.io.text import read_text

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
MOST_PARTS = 1_000_000  # Anchors within anchors multiply.


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [str(key.value) for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(str(key.value)) > 1:
                raise yaml.MarkedYAMLError(
                    None, None, f"'{key.value}' is set twice", key.start_mark
                )
        return super().construct_mapping(node, deep)


# No setting is a date, so what looks like one is a name.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _parse(text: str, source: object) -> Any:
    try:
        settings = yaml.load(text, _Loader)
        # Settings are stored as JSON, whose encoder also finds an anchor that contains itself.
        beyond = next(islice(json.JSONEncoder().iterencode(settings), MOST_PARTS, None), None)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}," if mark else ""
        problem = getattr(error, "problem", None) or "it holds control characters"
        raise SettingsError(f"{source}{place} is not valid YAML: {problem}.") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise SettingsError(
            f"{source} must hold plain names and values, and no anchor within itself ({error})."
        ) from None
    if beyond is not None:
        raise SettingsError(f"{source} is too large once its anchors are expanded.")
    return settings


def read_config(source: str | Path) -> Settings:
    """Read a file, or a shipped config by its name, such as `train_best`."""
    path = Path(source)
    shipped = CONFIGS / f"{path.stem}.yaml"
    if not path.exists() and str(path.parent) in (".", "configs") and shipped.exists():
        path = shipped
    try:
        text = path.read_text("utf-8") if path == shipped and path.exists() else read_text(path)
        settings = _parse(text.replace("\xa0", " "), path) or {}
    except InputError as error:
        raise SettingsError(str(error)) from None
    if not isinstance(settings, dict):
        raise SettingsError(f"{path} must hold 'name: value' settings.")
    return settings


def _typed(changes: Any, later: Any, base: Any) -> Any:
    """Give a part its `type` where `later` does, so that it is reset only if that differs."""
    if not all(isinstance(each, dict) for each in (changes, later, base)):
        return changes
    own = {"type": base["type"]} if "type" in later and "type" in base else {}
    return own | {key: _typed(new, later.get(key), base.get(key)) for key, new in changes.items()}


def read_configs(sources: Iterable[str | Path], base: Settings | None = None) -> Settings:
    """Several configs as one, which changes `base` as they would one after the other."""
    settings = Settings()
    for later in map(read_config, sources):
        settings = merged(_typed(settings, later, base), later)
    return settings


def with_overrides(settings: Settings, overrides: Iterable[str]) -> Settings:
    """Apply changes that are written as `method.spatial.beta=0.5`."""
    for override in overrides:
        name, equals, text = override.partition("=")
        if not equals:
            raise SettingsError(f"'{override}' must look like method.spatial.beta=0.5.")
        change = _parse(text, override)
        for key in reversed(name.strip().split(".")):
            change = {key: change}
        settings = merged(settings, change)
    return settings
