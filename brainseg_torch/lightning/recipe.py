"""A training recipe: which labels make which classes, the model, and how to train it."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.names import VERSION
from brainseg_torch.core.nested import Settings, merged, unknown
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.configs import CONFIGS, read_config
from brainseg_torch.lightning.cohorts.labels import UNKNOWN
from brainseg_torch.lightning.cohorts.sources import USUAL_CLASSES
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.models.files import build_model, with_shared_parts
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder, checked

SECTIONS = ("classes", "background", "undrawn", "model", "training", "bundled")


@dataclass(frozen=True)
class Recipe:
    """The label values of each class, of the `background`, and of voxels that are `undrawn`."""

    classes: dict[str, list[int]]
    background: list[int]
    undrawn: list[int]
    model: Settings
    options: TrainingOptions

    def numbering(self) -> dict[int, int]:
        """From the cohort's label values to the model's."""
        groups = [self.background, *self.classes.values()]
        numbers = {value: number for number, values in enumerate(groups) for value in values}
        return numbers | dict.fromkeys(self.undrawn, UNKNOWN)

    def names(self) -> dict[int, str]:
        return dict(enumerate(self.classes, 1))


def _values(given: Any, name: str) -> list[int]:
    return checked(given if isinstance(given, list) else [given], list[int], name)


def read_recipe(source: str | Path | Mapping[str, Any]) -> Recipe:
    settings = read_config(source) if isinstance(source, str | Path) else source
    for key in settings:
        if key not in SECTIONS:
            raise unknown("section", key, SECTIONS)
    given = checked(settings.get("classes", USUAL_CLASSES), dict[str, Any], "classes")
    classes = {name: _values(values, f"classes.{name}") for name, values in given.items()}
    if not 0 < len(classes) < 100 or len({name.lower() for name in classes}) < len(classes):
        raise SettingsError("'classes' must name between 1 and 99 different classes.")
    for name in classes:  # They become parts of file names.
        if not re.fullmatch(r"\w[\w-]{0,59}", name) or name in ("background", "lesion"):
            raise SettingsError(f"'{name}' cannot name a class. Use letters, digits, _ and -.")
    background = _values(settings.get("background", 0), "background")
    undrawn = _values(settings.get("undrawn", []), "undrawn")
    values = [value for group in (background, undrawn, *classes.values()) for value in group]
    if twice := sorted({value for value in values if values.count(value) > 1}):
        raise SettingsError(f"The label values {twice} are given to more than one class.")
    sections = (
        checked(settings.get(key) or {}, dict[str, Any], key) for key in ("training", "model")
    )
    options = Builder().build(TrainingOptions, next(sections), "training.")[0]
    # A lab's own classes may be the very pathology that would be kept out of them.
    own = {"name": "trained", **({} if tuple(classes) == TISSUES else {"pathology": None})}
    model = merged(read_config(CONFIGS / "common.yaml"), own | next(sections))
    return Recipe(classes, background, undrawn, model | {"classes": list(classes)}, options)


def untrained_model(recipe: Recipe, channels: int, trust: bool = False) -> Segmenter:
    """The recipe's model, with the bundled networks and template."""
    return with_shared_parts(build_model(recipe.model | {"channels": channels}, trust=trust))


def loop_for(
    out: Path,
    options: TrainingOptions,
    settings: object,
    files: Sequence[Path],
    device: torch.device,
    progress: bool,
) -> Loop:
    """The training loop. Its folder is a hash of the settings and files, so only they resume it."""
    if options.logger == "tensorboard" and not find_spec("tensorboard"):
        raise SettingsError("training.logger needs TensorBoard: install the extra 'tensorboard'.")
    if device.type == "cuda" and options.devices > torch.cuda.device_count():
        raise SettingsError(f"training.devices is {options.devices}, and torch sees fewer GPUs.")
    if device.type == "cpu" and str(options.precision).startswith("16"):
        raise SettingsError("training.precision 16-mixed needs a GPU. A CPU takes bf16-mixed.")
    stamps = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
    key = hashlib.sha256(json.dumps([VERSION, repr(settings), stamps]).encode()).hexdigest()[:12]
    folder = out.with_name(f"{out.name.removesuffix('.safetensors')}.run") / key
    folder.mkdir(parents=True, exist_ok=True)
    devices = (
        [device.index] if device.index is not None and options.devices == 1 else options.devices
    )
    own = options.checkpoint_seconds, options.batch_size, options.workers, options.precision
    return Loop(folder, device.type, devices, options.logger, progress, *own)
