"""Which classes a stored model or config needs, and how its release wrote its settings."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from brainseg_torch.core.nested import Settings, merged
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.stored.em import HAND_SET

FIRST_MODEL = "dmc-em-1"
# The SHA-256 of its file in two releases. That file's own settings lack a later correction.
FIRST_MODEL_FILE = "42bab513456135a86b5a126833a8c3ff5fb560178d3c9ea000a44e339b357cf6"
TISSUE_NETWORK = "finder.sketcher."
NO_PRIOR_NETWORK = dict.fromkeys(("prior_network", "pathology", "lesions"))
STORED_TYPES = {
    "em": "stored.em.StoredEM",
    "learned_weight": "stored.em.BlendingWeight",
    "structure_network": "stored.structure_network.StructureNetwork",
}
# The first model's file also holds these trees, which were the prior before its structure network.
TREES = {
    "type": "trees",
    "resolution_mm": 2.0,
    "features": {
        "type": "boxes",
        "maps": ["intensity", "gradient", "atlas", "position", "tissue_prior", "posterior"],
        "haar_mm": [4, 14],
    },
    "trees": {"type": "boosting_tree", "depth": 4, "stumps": 4, "feature_fraction": 1.0},
}
# The settings that stored models predate, by their part's type. The whole model has no type.
LATER_DEFAULTS: dict[str | None, dict[str, Any]] = {
    None: {"pathology": None, "contrasts": [], "temperature": None},
    **{kind: {"voxel_mm": None} for kind in ("trees", "residual_unet", "unet")},
    "em": {"unmixing": None},
    "prior_network": {"widths": [32, 32, 48, 80], "pathology": False},
}
FITS = "initial_fit", "method"


def _is_hand_set(settings: Mapping[str, Any]) -> bool:
    sections = (settings.get(name) for name in FITS)
    return any(isinstance(each, Mapping) and each.keys() & HAND_SET.keys() for each in sections)


def _asks_for_trees(changes: Settings) -> bool:
    """A prior that gives no `type` dates from when trees were implied."""
    method = changes.get("method")
    prior = method.get("prior") if isinstance(method, Mapping) else None
    return bool(isinstance(prior, Mapping) and prior and prior.get("type", "trees") == "trees")


def is_first_models_file(path: Path) -> bool:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == FIRST_MODEL_FILE


def needs_first_networks(changes: Settings, *, is_default: bool) -> bool:
    """Whether a config names something that only the first bundled model has."""
    if "structure_network" in changes or changes.get("prior_network", {}) in (None, "none"):
        return True
    return is_default and (_is_hand_set(changes) or _asks_for_trees(changes))


def on_first_networks(
    stored: Settings, settings: Settings, changes: Settings
) -> tuple[Settings, Settings]:
    """The `stored` settings of the first model's file with its trees, and a method's to suit it."""
    trees = {"method": {"prior": TREES}}
    has_trees = _asks_for_trees(changes) and settings["name"] == stored["name"]
    settings = settings | NO_PRIOR_NETWORK
    return merged(stored, trees), merged(settings, trees) if has_trees else settings


def _without_unused(settings: Mapping[str, Any]) -> Settings:
    unused = LATER_DEFAULTS.get(settings.get("type"), {})
    return {
        name: _without_unused(value) if isinstance(value, Mapping) and "type" in value else value
        for name, value in settings.items()
        if name not in unused or value != unused[name]
    }


@dataclass(frozen=True)
class Generation:
    """The class of a whole model, and the `types` of parts that differ from today's."""

    model: type[Segmenter] = Segmenter
    types: Mapping[str, str] = field(default_factory=dict)
    is_released: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any], tensors: Collection[str]) -> "Generation":
        if any(name.startswith(TISSUE_NETWORK) for name in tensors):
            is_first = settings.get("prior_network") in (None, "none")
            path = "first_model.FirstSegmenter" if is_first else "second_model.SecondSegmenter"
            return cls(_class(path), STORED_TYPES, is_released=True)
        model = _class("second_model.DividingSegmenter") if "strong_bias" in settings else Segmenter
        return cls(model, {"em": STORED_TYPES["em"]} if _is_hand_set(settings) else {})

    def as_written(self, complete: Settings) -> Settings:
        """Results are told apart by their settings, so a stored model must keep those exactly."""
        if not self.is_released:
            return complete
        written = _without_unused(complete)
        is_first = written["prior_network"] is None
        for fit in (written[name] for name in FITS if written[name]["type"] == "em"):
            if is_first and fit["local_weight"] is None:
                del fit["local_weight"]
            elif HAND_SET.items() <= fit.items():
                for name in HAND_SET:
                    del fit[name]
        return {n: value for n, value in written.items() if n != "prior_network" or not is_first}


def _class(path: str) -> Any:
    """Imported when it is needed, so that today's models never load it."""
    module, _, name = path.partition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)
