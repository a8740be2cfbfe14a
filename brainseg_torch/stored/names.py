"""The names under which settings, tensors and classes are stored.

Results are told apart by a hash of a model's settings and tensors, so a study that keeps its model
must keep their names too.
"""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from brainseg_torch.core.nested import Settings, merged

PACKAGE = "brainseg_torch"
# Patterns of today's names of tensors, and what they are stored as.
TENSORS = {
    r"^localiser\.network\.": "finder.locator.",
    r"^tissue_network\.": "finder.sketcher.",
    r"^initial_fit\.": "first_pass.",
    r"^structure_network\.": "anatomist.",
    r"\.weights\.usual_noise_level$": ".weights.usual_graininess",
}
# A part that was passed as an object is stored by its class's path. Patterns of those that have
# moved, within the package, and where they are today.
CLASSES = {
    r"^(bias|features|likelihoods|priors|spatial|unet)\.": r"nn.\1.",
    r"^preprocess\.(anatomist|structure_network)\..*": "stored.structure_network.StructureNetwork",
    r"^nn\.priors\.local_weight\.LearnedWeight$": "stored.em.BlendingWeight",
    r"\.SmoothBiasField$": ".BiasField",
    r"\.GaussianLikelihood$": ".GaussianMixture",
    r"SketchPrior$": "TissuePrior",
}
# Old and new names of settings, of the types of parts, and of the maps that priors read.
SETTINGS = {
    "anatomist": "structure_network",
    "feature_share": "feature_fraction",
    "first_pass": "initial_fit",
    "most_need": "max_prior_weight",
    "painted_share": "synthetic_fraction",
    "prior_share": "prior_strength",
    "sketch": "tissue_prior",
    "tuned_sketch": "tuned_tissue_prior",
    "weighing_steps": "class_weight_steps",
}
_STORED = {new: old for old, new in SETTINGS.items()}


def current_name(name: Any) -> Any:
    """Today's name for a setting or a type. Anything else is returned as it is."""
    return SETTINGS.get(name, name) if isinstance(name, str) else name


def _replaced(name: str, patterns: Mapping[str, str]) -> str:
    for pattern, replacement in patterns.items():
        name = re.sub(pattern, replacement, name)
    return name


def current_class(path: str) -> str:
    """Today's import path of a class. Only ours have moved."""
    package, _, within = path.partition(".")
    return f"{package}.{_replaced(within, CLASSES)}" if package == PACKAGE else path


def stored_tensors(model: nn.Module) -> dict[str, Tensor]:
    """A model's state, in its order, by the names that model files hold."""
    return {_replaced(name, TENSORS): tensor for name, tensor in model.state_dict().items()}


def with_current_names(settings: Mapping[str, Any]) -> Settings:
    """Nested settings in today's names. Where both names occur, the later one overrides."""
    return _translated(settings, SETTINGS)


def with_stored_names(settings: Mapping[str, Any]) -> Settings:
    """Nested settings in the names that model files and summaries hold."""
    return _translated(settings, _STORED)


def as_spelled_in(settings: Mapping[str, Any], message: str) -> str:
    """An error message that names each setting as the user wrote it."""
    for old in SETTINGS.keys() & re.findall(r"\w+", repr(settings)):
        message = re.sub(rf"\b{SETTINGS[old]}\b", old, message)
    return message


def _translated(settings: Mapping[str, Any], names: Mapping[str, str]) -> Settings:
    kind = settings.get("type")
    is_users = isinstance(kind, str) and "." in kind and not kind.startswith(f"{PACKAGE}.")
    result: Settings = {}
    for key, value in settings.items():
        if is_users:  # The arguments of a user's class are its own, but may be parts of ours.
            is_part = isinstance(value, Mapping) and "type" in value
            result[key] = _translated(value, names) if is_part else value
            continue
        if isinstance(value, Mapping):
            value = _translated(value, names)
        elif key == "type" and isinstance(value, str):
            value = names.get(value, value)
        elif key == "maps" and isinstance(value, list | tuple):
            value = type(value)(names.get(n, n) if isinstance(n, str) else n for n in value)
        result = merged(result, {names.get(key, key): value})
    return result
