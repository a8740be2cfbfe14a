"""Build modules from nested settings, and check every name and value on the way."""

import importlib
import inspect
import json
from collections.abc import Callable, Mapping
from typing import Any, get_args, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError
from torch import nn

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.nested import Settings, unknown
from brainseg_torch.stored.names import current_class, current_name, with_current_names

# The only classes that a model file may build without being trusted.
TYPES = {
    "em": "methods.em.ExpectationMaximisation",
    "classifier": "methods.classifier.Classifier",
    "hmc": "methods.hmc.HiddenMarkovChain",
    "parzen": "methods.parzen.ParzenClassifier",
    "opf": "methods.opf.OptimumPathForest",
    "atlas": "nn.priors.maps.AtlasPrior",
    "tissue_prior": "nn.priors.maps.TissuePrior",
    "tuned_tissue_prior": "nn.priors.maps.TunedTissuePrior",
    "fractions": "nn.priors.maps.FractionPrior",
    "learned_weight": "nn.priors.local_weight.WeightNetwork",
    "trees": "nn.priors.learned.TreePrior",
    "average": "nn.priors.learned.AveragePrior",
    "unet": "nn.priors.networks.UNetPrior",
    "residual_unet": "nn.priors.networks.ResidualPrior",
    "fine_tuned": "models.fine_tuned.FineTunedPrior",
    "boosting_tree": "nn.priors.trees.BoostingTree",
    "forest": "nn.priors.trees.Forest",
    "gradient_trees": "nn.priors.trees.GradientTrees",
    "boxes": "nn.features.bank.FeatureBank",
    "gaussian": "nn.likelihoods.gaussian.GaussianMixture",
    "mixels": "nn.likelihoods.mixels.MixelLikelihood",
    "histogram": "nn.likelihoods.histogram.HistogramLikelihood",
    "two_tissues": "nn.likelihoods.fractions.PartialVolume",
    "expected_fractions": "nn.likelihoods.fractions.ExpectedFractions",
    "prior_unmixing": "nn.likelihoods.unmixing.PriorUnmixing",
    "mean_field": "nn.spatial.mrf.MeanField",
    "icm": "nn.spatial.mrf.IteratedModes",
    "cosine": "nn.bias.basis.BiasField",
    "polynomial": "nn.bias.basis.PolynomialBiasField",
    "low_pass": "nn.bias.lowpass.LowPassBiasField",
    "white_matter": "nn.bias.reference.WhiteMatterReference",
    "per_class": "nn.weights.ClassWeights",
    "prior_network": "nn.prior_network.PriorNetwork",
    "pathology_finder": "preprocess.pathology.PathologyFinder",
    "lesion_detector": "nn.lesions.LesionDetector",
    "protocol": "nn.protocol.LabProtocol",
    "registration": "preprocess.atlas.Registration",
}


def checked(value: Any, annotation: Any, name: str) -> Any:
    """A value converted to its annotated type, as plain JSON data."""
    config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)
    adapter = TypeAdapter(annotation, config=config)
    try:
        return json.loads(adapter.dump_json(adapter.validate_python(value), warnings=False))
    except ValidationError as error:
        reason = error.errors()[0]["msg"].lower()
        raise SettingsError(f"The setting '{name}' cannot be {value!r}: {reason}.") from None


def _parameters(make: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], Settings, bool]:
    """A constructor's named parameters, their types if it is ours, and whether it takes any other.

    One of ours hands those others to its base class.
    """
    parameters = inspect.signature(make).parameters
    named = {n: p for n, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    is_open = len(named) < len(parameters)
    if not make.__module__.startswith("brainseg_torch."):
        return named, {}, is_open
    hints = get_type_hints(make.__init__, include_extras=True)
    base = getattr(make, "__base__", object)
    if not is_open or not base.__module__.startswith("brainseg_torch."):
        return named, hints, False
    inherited, inherited_hints, _ = _parameters(base)
    return inherited | named, inherited_hints | hints, False


class Builder:
    """Builds parts. A constructor that takes `n_classes` or `n_channels` is given them.

    `types` add to `TYPES`, or replace some.
    """

    def __init__(
        self,
        *,
        n_classes: int = 3,
        n_channels: int = 1,
        trust: bool = False,
        types: Mapping[str, str] | None = None,
    ) -> None:
        self.context, self.trust = {"n_classes": n_classes, "n_channels": n_channels}, trust
        self.types = TYPES | dict(types or {})

    def build(
        self, make: Callable[..., Any], given: Mapping[str, Any], prefix: str = ""
    ) -> tuple[Any, Settings]:
        """The object, and its settings with every default written out."""
        named, hints, open_ended = _parameters(make)
        arguments = {name: value for name, value in self.context.items() if name in named}
        ours = make.__module__.startswith("brainseg_torch.")
        if getattr(make.__init__, "__module__", "").startswith("brainseg_torch."):
            given = with_current_names(given)
        settings: Settings = {}
        for name in given:
            if name in arguments or not (name in named or open_ended):
                raise unknown("setting", name, named.keys() - arguments.keys(), prefix)
        for name in {**named, **given}:
            if name in arguments:
                continue
            if name in given:
                part = self._value(given[name], hints.get(name), prefix + name)
                arguments[name], settings[name] = part
            elif named[name].default is inspect.Parameter.empty:
                raise SettingsError(f"The setting '{prefix}{name}' is missing.")
            elif ours:
                settings[name] = json.loads(json.dumps(named[name].default))
        return make(**arguments), settings

    def _value(self, value: Any, hint: Any, name: str) -> tuple[Any, Any]:
        options = get_args(hint) or (hint,)
        wanted = [o for o in options if inspect.isclass(o) and issubclass(o, nn.Module)]
        if isinstance(value, nn.Module):
            return value, {"type": f"{type(value).__module__}.{type(value).__qualname__}"}
        if hint is None and not (isinstance(value, Mapping) and "type" in value):
            return value, value
        if value in (None, "none") and hint is type(None):
            return None, None
        if hint is not None and not wanted:
            value = checked(value, hint, name)
            return value, value
        if value in (None, "none") and type(None) in options:
            return None, None
        given = dict(value) if isinstance(value, Mapping) else {"type": value}
        kind = current_name(given.pop("type", None))
        make = self._find(kind, name)
        if not (inspect.isclass(make) and issubclass(make, tuple(wanted) or nn.Module)):
            raise SettingsError(f"'{kind}' is the wrong kind of class for '{name}'.")
        _check_role(kind, name)
        module, settings = self.build(make, given, f"{name}.")
        return module, {"type": kind, **settings}

    def _find(self, kind: Any, name: str) -> Any:
        if not isinstance(kind, str):
            raise SettingsError(f"The setting '{name}' needs a 'type'.")
        if kind not in self.types and "." not in kind:
            raise unknown(f"type for '{name}':", kind, self.types)
        if kind not in self.types and not self.trust:
            raise SettingsError(
                f"'{name}' names the class {kind}, and importing it would run its code. "
                "If you trust its author, pass --trust (trust=True in Python)."
            )
        module, _, attribute = (
            f"brainseg_torch.{self.types[kind]}" if kind in self.types else current_class(kind)
        ).rpartition(".")
        try:
            return getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError) as error:
            raise SettingsError(f"Cannot import {kind} for '{name}': {error}.") from None


def _check_role(kind: Any, name: str) -> None:
    """Refuse one of our classes in another's place, such as a bias model as the prior."""
    homes = {
        "method": ("methods.",),
        **dict.fromkeys(
            ("prior", "previous", "first", "second"),
            ("nn.priors.maps", "nn.priors.learned", "nn.priors.networks", "models.fine_tuned"),
        ),
        "likelihood": (
            "nn.likelihoods.gaussian",
            "nn.likelihoods.mixels",
            "nn.likelihoods.histogram",
        ),
        "local_weight": ("nn.priors.local_weight",),
        "unmixing": ("nn.likelihoods.unmixing",),
        "spatial": ("nn.spatial.",),
        "bias": ("nn.bias.basis", "nn.bias.lowpass"),
    }.get(name.rpartition(".")[2], ("",))
    if kind in TYPES and not TYPES[kind].startswith(homes):
        raise unknown(f"type for '{name}':", kind, [k for k in TYPES if TYPES[k].startswith(homes)])
