"""Model files: tensors in safetensors, with the settings as JSON in its metadata."""

import filecmp
import hashlib
import json
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from brainseg_torch.core.devices import to_host
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.names import METHODS
from brainseg_torch.core.nested import Settings, merged, unknown
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.configs import CONFIGS, read_config
from brainseg_torch.io.tensors import BUNDLED
from brainseg_torch.models.fine_tuned import FineTunedPrior
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder, checked
from brainseg_torch.stored.generations import (
    FIRST_MODEL,
    Generation,
    is_first_models_file,
    needs_first_networks,
    on_first_networks,
)
from brainseg_torch.stored.names import (
    as_spelled_in,
    stored_tensors,
    with_current_names,
    with_stored_names,
)

FORMAT_VERSION = 1
DEFAULT = METHODS[0]
TRAINED = DEFAULT, "boosting-em", "forest"  # The others have only the default model's tensors.
SHARED_PARTS = "localiser", "prior_network", "lesions"
DEPENDENTS = {"method.prior": ("local_weight", "unmixing"), "partial_volume": ("unmixing",)}


def method_settings(method: str) -> Settings:
    """The shipped settings of a `--method`."""
    if method not in (*METHODS, FIRST_MODEL):
        raise unknown("method", method, METHODS)
    return merged(read_config(CONFIGS / "common.yaml"), read_config(CONFIGS / f"{method}.yaml"))


def _bundled(name: str) -> Path:
    return BUNDLED / f"{name}.safetensors"


def _bundled_as(path: Path) -> str | None:
    """The model whose bundled weights this file is, or is a copy of."""
    if is_first_models_file(path):
        return FIRST_MODEL
    names = (name for name in (*TRAINED, FIRST_MODEL) if _bundled(name).exists())
    return next((name for name in names if filecmp.cmp(path, _bundled(name), shallow=False)), None)


def _without_unfitted(settings: Settings, changes: Settings) -> Settings:
    """Drop the parts that were fitted to, or stand in for, a part that a config changes."""
    changed = merged(settings, changes)
    for part, dependents in DEPENDENTS.items():
        if _part(changed, part) != _part(settings, part):
            dropped = (name for name in dependents if _part(settings, f"method.{name}"))
            settings = merged(settings, {"method": dict.fromkeys(dropped)})
    return settings


def build_model(
    settings: Mapping[str, Any], *, trust: bool = False, tensors: Collection[str] = ()
) -> Segmenter:
    """An untrained model. The names of the `tensors` that it is to hold tell a stored one."""
    classes = checked(settings.get("classes", TISSUES), list[str], "classes")
    channels = checked(settings.get("channels", 0), int, "channels")
    generation = Generation.of(with_current_names(settings), tensors)
    sizes = {"n_classes": len(classes), "n_channels": max(channels, 1)}
    builder = Builder(**sizes, trust=trust, types=generation.types)
    model, complete = builder.build(generation.model, settings)
    model.settings = with_stored_names(generation.as_written(complete))
    return model.eval()


@cache
def default_model(device: torch.device, dtype: torch.dtype) -> Segmenter:
    """One copy of the bundled model, for those who only read it."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        return load_model().to(device, dtype).requires_grad_(False)


def with_shared_parts(model: Segmenter) -> Segmenter:
    """Give a newly built model the bundled networks that every model has, and their template."""
    bundled = default_model(torch.device("cpu"), torch.float32)
    for name in (name for name in SHARED_PARTS if getattr(model, name) is not None):
        if model.settings.get(name) != bundled.settings.get(name):
            raise SettingsError(f"'{name}' is the bundled one, and its settings cannot change.")
        getattr(model, name).load_state_dict(getattr(bundled, name).state_dict())
    model.atlas.template.copy_(bundled.atlas.template)
    for name, part in model.named_modules():
        if isinstance(part, FineTunedPrior):
            if (
                _part(model.settings, f"{name}.widths")
                != bundled.settings["prior_network"]["widths"]
            ):
                raise SettingsError(
                    f"'{name}.widths' are the bundled network's, and cannot change."
                )
            part.start_from(bundled.prior_network)
    return model


def digest(tensors: Mapping[str, Tensor]) -> str:
    """A SHA-256 of named tensors."""
    hasher = hashlib.sha256()
    names = sorted(tensors)
    for name, tensor in zip(
        names, to_host([tensors[name].detach() for name in names]), strict=True
    ):
        hasher.update(name.encode())
        hasher.update(tensor.contiguous().numpy().data)
    return hasher.hexdigest()


def model_hash(model: Segmenter) -> str:
    """The `digest` that tells a model's results from another's."""
    return digest(stored_tensors(model))


def settings_of(summary: Mapping[str, Any]) -> Settings:
    """The settings that a summary holds, in today's names."""
    return with_current_names(summary.get("settings") or {})


def write_tensors(
    settings: Settings, state: Mapping[str, Tensor], path: Path, *, as_extension: bool = False
) -> None:
    """An extension only names those tensors that the bundled default model has too."""
    tensors = {}
    for name, tensor in state.items():
        tensor = tensor.detach().cpu().contiguous().clone()
        fits_half = tensor.is_floating_point() and bool((tensor.half() == tensor).all())
        tensors[name] = tensor.half() if fits_half else tensor
    # One key: safetensors writes several in a random order, and equal models should be equal files.
    about = {"format_version": FORMAT_VERSION, "settings": settings, "sha256": digest(tensors)}
    if as_extension:
        default = read_model(_bundled(DEFAULT))[1]
        shared = [n for n, t in tensors.items() if n in default and torch.equal(t, default[n])]
        about["shared"] = shared
        tensors = {name: tensor for name, tensor in tensors.items() if name not in shared}
    replace_file(path, safetensors.torch.save(tensors, {"brainseg": json.dumps(about)}))


def save_model(model: Segmenter, path: str | Path) -> None:
    """Write a model. An existing file is replaced only once the new one is complete."""
    write_tensors(model.settings, stored_tensors(model), Path(path))


def save_method(model: Segmenter, folder: Path) -> None:
    """Write a bundled method's file, which holds only what it adds to the default model."""
    path = folder / _bundled(model.name).name
    write_tensors(model.settings, stored_tensors(model), path, as_extension=True)


def read_model(path: Path) -> tuple[Settings, dict[str, Tensor]]:
    """A file's settings and tensors. This runs no code from the file."""
    if not path.is_file():
        raise InputError(f"{path} does not exist, or is no file.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            about = json.loads((file.metadata() or {})["brainseg"])
            # Copies, so that the file is no longer mapped and may be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version = int(about["format_version"])
        if version <= FORMAT_VERSION:
            if shared := about.get("shared"):
                default = read_model(_bundled(DEFAULT))[1]
                tensors |= {name: default[name] for name in shared}
            settings, intact = dict(about["settings"]), about["sha256"] == digest(tensors)
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is no brainseg model ({error}).") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the model format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade brainseg-torch."
        )
    if not intact and shared:
        raise InputError(
            f"{path} is damaged, or extends the default model of another release. There, write "
            "it whole with save_model."
        )
    if not intact:
        raise InputError(f"{path} is damaged: its tensors do not match their checksum.")
    return settings, tensors


def _part(settings: Any, path: str) -> Any:
    for key in path.split("."):
        settings = settings.get(key) if isinstance(settings, Mapping) else None
    return settings


def _keeps(old: Any, new: Any) -> bool:
    """Whether all the old settings still hold. A later release may have added others."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        added_maps = old.keys() != new.keys() and "type" not in old
        return not added_maps and all(_keeps(value, new.get(key)) for key, value in old.items())
    return old == new


def _restore(
    model: Segmenter, stored: Settings, tensors: dict[str, Tensor], given: Settings
) -> None:
    """Load the stored tensors of every part whose settings have not changed since training."""
    state = stored_tensors(model)
    for name in state:
        steps = name.split(".")[:-1]
        paths = [".".join(steps[:depth]) for depth in range(1, len(steps) + 1)]
        parts = [(path, _part(model.settings, path), _part(stored, path)) for path in paths]
        if any(isinstance(_part(given, path), nn.Module) for path in paths):
            continue
        if name.endswith(("log_gain", "log_gains")):
            same = all((new or {}).get("type") == (old or {}).get("type") for _, new, old in parts)
            state[name] = tensors.get(name, state[name]) if same else state[name]
            continue
        path, new, old = parts[min(1, len(parts) - 1)]
        if new is not None and not _keeps(old, new):
            if not new["type"].count(".") or (old or {}).get("type") == new["type"]:
                raise SettingsError(f"'{path}' is fixed by training. Train a model to change it.")
            continue
        if name not in tensors or tensors[name].shape != state[name].shape:
            raise InputError(f"The model's tensor {name} does not fit its settings.")
        state[name] = tensors[name]
    model.load_state_dict(dict(zip(model.state_dict(), state.values(), strict=True)))


def _starting_point(
    path: str | Path | None, method: str | None, changes: Settings
) -> tuple[Settings, dict[str, Tensor], Settings]:
    """The settings that were stored with some tensors, those, and the settings to change."""
    if path is None:
        named = changes["name"] if changes.get("name") in METHODS else DEFAULT
        method = named if method is None or (method == DEFAULT and named in TRAINED) else method
        source = method if method in (*TRAINED, FIRST_MODEL) else DEFAULT
        if source == DEFAULT and needs_first_networks(changes, is_default=method == DEFAULT):
            method, source = FIRST_MODEL if method == DEFAULT else method, FIRST_MODEL
        stored, tensors = read_model(_bundled(source))
    else:
        stored, tensors = read_model(Path(path))
        # The settings of a bundled model live in `configs/` alone, however it is loaded.
        method = source = _bundled_as(Path(path))
    stored = with_current_names(stored)
    settings = _without_unfitted(stored if method is None else method_settings(method), changes)
    if source == FIRST_MODEL:
        stored, settings = on_first_networks(stored, settings, changes)
    return stored, tensors, settings


def load_model(
    path: str | Path | None = None,
    *,
    method: str | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    trust: bool = False,
    prior: nn.Module | None = None,
    likelihood: nn.Module | None = None,
    spatial: nn.Module | None = None,
    bias: nn.Module | None = None,
) -> Segmenter:
    """Load a model file, or the bundled model for a method.

    Args:
        path: A trained model, which carries its own method.
        method: Without `path`, one of dmc-em (default), boosting-em, hmrf-em, forest, hmc,
            parzen and opf.
        config: A YAML file or a nested dict of settings to change.
        trust: Allow the file or the config to import classes from outside this package.
        prior, likelihood, spatial, bias: Your own modules, in place of the method's.
    """
    written = read_config(config) if isinstance(config, str | Path) else dict(config or {})
    changes = with_current_names(written)
    own = {"prior": prior, "likelihood": likelihood, "spatial": spatial, "bias": bias}
    if own := {name: module for name, module in own.items() if module is not None}:
        changes = merged(changes, {"method": own})
    if path is not None and method is not None:
        raise SettingsError(f"{path} carries its own method. Give a model or a method, not both.")
    stored, tensors, settings = _starting_point(path, method, changes)
    for fixed in ("classes", "channels"):
        if changes.get(fixed, stored.get(fixed)) != stored.get(fixed):
            raise SettingsError(f"'{fixed}' is fixed by training. Train a model to change it.")
    try:
        model = build_model(merged(settings, changes), trust=trust, tensors=tensors)
        _restore(model, with_stored_names(stored), tensors, with_stored_names(changes))
    except InputError as error:
        sources = [str(s) for s in (path, config) if isinstance(s, str | Path)]
        reason = as_spelled_in(written, str(error))
        raise type(error)(f"{' with '.join(sources)}: {reason}" if sources else reason) from None
    return model
