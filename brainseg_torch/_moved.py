"""The names of earlier releases: import paths, classes, members and settings.

The rest of the package uses today's names alone. The old ones are added from the tables here, as
each module is imported. What is stored keeps the old names: the keys of a state dict, and the
settings in model files and summaries. Results are told apart by a hash of those, so a study that
keeps its model must keep them too.
"""

import inspect
import re
import sys
from collections.abc import Mapping, Sequence
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from brainseg_torch.core.nested import Settings, merged

PACKAGE = __name__.rpartition(".")[0]
# Old import paths, and the modules that took their place.
HOMES = {
    "bias": ["nn.bias"],
    "bias.basis": ["nn.bias.basis"],
    "bias.lowpass": ["nn.bias.lowpass"],
    "bias.reference": ["nn.bias.reference"],
    "bias.residual": ["nn.bias.residual"],
    "errors": ["core.errors"],
    "features": ["nn.features"],
    "features.bank": ["nn.features.bank"],
    "features.boxes": ["nn.features.boxes"],
    "features.maps": ["nn.features.maps"],
    "filters": ["core.filters"],
    "io.models": ["models.files"],
    "lightning.bundled": ["recipes"],
    "lightning.bundled.anatomy": ["recipes.anatomy"],
    "lightning.bundled.lesions": ["recipes.lesions"],
    "lightning.bundled.measures": ["recipes.measures"],
    "lightning.bundled.painted": ["recipes.synthetic_brains"],
    "lightning.bundled.sketch": ["recipes.extraction"],
    "lightning.bundled.sources": ["recipes.sources"],
    "lightning.bundled.template": ["recipes.template"],
    "lightning.bundled.tissues": ["recipes.tissues"],
    "lightning.cohorts.damage": ["lightning.cohorts.artefacts"],
    "lightning.gradients.weighing": ["lightning.gradients.class_weights"],
    "lightning.measures.lessons": ["lightning.measures.tasks"],
    "likelihoods": ["nn.likelihoods"],
    "likelihoods.fractions": ["nn.likelihoods.fractions"],
    "likelihoods.gaussian": ["nn.likelihoods.gaussian"],
    "likelihoods.histogram": ["nn.likelihoods.histogram"],
    "likelihoods.mixels": ["nn.likelihoods.mixels"],
    "likelihoods.mixture": ["nn.likelihoods.mixture"],
    "likelihoods.moments": ["nn.likelihoods.moments"],
    "likelihoods.optimum_path": ["nn.likelihoods.optimum_path"],
    "likelihoods.parzen": ["nn.likelihoods.parzen"],
    "measures.lesions.census": ["measures.lesions.counts"],
    "measures.structures.doubts": ["measures.structures.flags"],
    "measures.structures.shares": ["measures.structures.fractions"],
    "models.upright": ["models.reorientation"],
    "morphology": ["core.morphology"],
    "names": ["core.names"],
    "pipeline": ["models.segmenter", "models.preparation"],
    "precision": ["core.precision"],
    "preprocess.anatomist": ["preprocess.structure_network"],
    "priors": ["nn.priors"],
    "priors.learned": ["nn.priors.learned"],
    "priors.maps": ["nn.priors.maps"],
    "priors.networks": ["nn.priors.networks"],
    "priors.resolve": ["nn.priors.resolve"],
    "priors.trees": ["nn.priors.trees"],
    "regression": ["core.regression"],
    "report.damage": ["qc.artefacts"],
    "report.lesions": ["qc.lesions"],
    "report.limits": ["qc.limits"],
    "report.outliers": ["qc.outliers"],
    "report.quality": ["qc.metrics"],
    "report.warnings": ["qc.warnings"],
    "result": ["results.result"],
    "results.course": ["results.longitudinal"],
    "scan": ["core.scan", "core.slabs"],
    "settings": ["models.settings", "core.nested"],
    "spatial": ["nn.spatial"],
    "spatial.chain": ["nn.spatial.chain"],
    "spatial.hilbert": ["nn.spatial.hilbert"],
    "spatial.mrf": ["nn.spatial.mrf"],
    "tissues": ["core.tissues"],
    "training": ["lightning"],
    "training.atlas_building": ["lightning.cohorts.atlas"],
    "training.bundled": ["recipes.tissues"],
    "training.cohort": ["lightning.cohorts.subjects"],
    "training.cohort_training": ["lightning.cohorts.training"],
    "training.contrasts": ["simulation.contrasts"],
    "training.demo_head": ["simulation.demo_head"],
    "training.examples": ["lightning.cohorts.examples"],
    "training.fitting": ["lightning.cohorts.fitting"],
    "training.gradient_training": ["lightning.gradients.descent", "lightning.module"],
    "training.growers": ["lightning.trees.growers"],
    "training.headmaps": ["simulation.headmaps"],
    "training.histograms": ["lightning.trees.histograms"],
    "training.loop": ["lightning.loop"],
    "training.muon": ["lightning.gradients.muon"],
    "training.options": ["lightning.options"],
    "training.patches": ["lightning.gradients.patches"],
    "training.preparation": ["lightning.cohorts.preparation", "lightning.cohorts.training"],
    "training.recipe": ["lightning.recipe"],
    "training.simulator": ["simulation.simulator"],
    "training.sketch": ["recipes.extraction"],
    "training.tree_training": ["lightning.trees.training"],
    "unet": ["nn.unet"],
    "volume": ["core.volume"],
}
TOP_LEVEL = {"Course": "LongitudinalResult"}
# By module, old and new names of its classes, functions and constants.
NAMES = {
    "core.anatomy": {"as_sketch": "as_tissue_prior"},
    "core.scan": {"SKETCH_FLOOR": "TISSUE_PRIOR_FLOOR"},
    "core.tissues": {
        "SKETCH_CLASSES": "PRIOR_CLASSES",
        "SKETCH_WM": "PRIOR_WM",
        "deep_share": "deep_gm_fraction",
        "merge_sketch": "merge_prior_classes",
        "sketch_tissues": "prior_tissues",
    },
    "lightning.cohorts.training": {"TissueTeacher": "TissueTrainer"},
    "lightning.gradients.patches": {"EVEN_SHARE": "EVEN_FRACTION"},
    "lightning.measures.tasks": {"LesionLesson": "LesionTask", "StructureLesson": "StructureTask"},
    "lightning.measures.training": {
        "LESSONS": "TASKS",
        "MeasureTeacher": "MeasureTrainer",
        "measure_teacher": "measure_trainer",
    },
    "measures.change.visits": {"share_anatomy": "with_common_prior"},
    "measures.lesions.counts": {"Census": "LesionCounts", "take_census": "count_lesions"},
    "measures.lesions.evidence": {"MIDLINE_DOUBT": "MIDLINE_UNCERTAINTY"},
    "measures.mni.measure": {"StandardSpace": "SpatialNormalisation"},
    "measures.structures.flags": {
        "BARE_WM_SHARE": "BARE_WM_FRACTION",
        "CUT_SHARE": "CUT_FRACTION",
        "TOUCHED_SHARE": "TOUCHED_FRACTION",
        "doubt_warnings": "flag_warnings",
        "find_doubts": "find_flags",
    },
    "measures.structures.fractions": {
        "Shares": "StructureFractions",
        "shares_of": "sharpened_fractions",
    },
    "models.reorientation": {
        "segment_upright": "segment_reoriented",
        "survey_upright": "preprocess_reoriented",
    },
    "nn.bias.basis": {"SmoothBiasField": "BiasField"},
    "nn.likelihoods.fractions": {"minor_share": "minor_fraction"},
    "nn.likelihoods.gaussian": {"GaussianLikelihood": "GaussianMixture"},
    "nn.likelihoods.mixels": {
        "NOISE_IN_FLUID": "NOISE_IN_CSF",
        "SHARES": "FRACTIONS",
        "TAIL_SHARE": "TAIL_FRACTION",
        "pallor": "deep_grey_contrast",
    },
    "nn.likelihoods.noise": {"graininess": "noise_level"},
    "nn.priors.maps": {"SketchPrior": "TissuePrior", "TunedSketchPrior": "TunedTissuePrior"},
    "nn.priors.trees": {"Share": "Fraction"},
    "preprocess.brain": {
        "BrainFinder": "BrainExtractor",
        "LOCATOR_MM": "LOCALISER_MM",
        "SKETCH_MM": "TISSUE_PRIOR_MM",
    },
    "preprocess.orientation": {"upright_fit": "orientation_fit"},
    "preprocess.structure_network": {
        "Anatomist": "StructureNetwork",
        "anatomist_input": "structure_input",
    },
    "qc.artefacts": {
        "bright_vessel_share": "bright_vessel_fraction",
        "clipped_share": "clipped_fraction",
        "measure_damage": "measure_artefacts",
        "ventricle_share": "ventricle_fraction",
    },
    "recipes.anatomy": {"train_anatomist": "train_structure_network"},
    "recipes.extraction": {"SketchTraining": "ExtractorTraining"},
    "recipes.measures": {"TEACHING_VISITS": "TRAINING_VISITS"},
    "recipes.synthetic_brains": {"BrainPainter": "BrainSynthesiser", "upright": "to_ras"},
    "results.longitudinal": {"Course": "LongitudinalResult"},
}
# By class, old and new names of its attributes, methods and constructor's arguments.
MEMBERS: dict[str, dict[str, str]] = {
    "core.anatomy.Part": {"sketch": "tissue_prior"},
    "core.orientation.Orientation": {"upright": "to_ras"},
    "core.scan.Scan": {
        "deep_share": "deep_gm_fraction",
        "first_posterior": "initial_posterior",
        "sketch": "tissue_prior",
    },
    "core.volume.Volume": {"holding": "with_data"},
    "lightning.measures.lesions.Slices": {"painted_share": "synthetic_fraction"},
    "lightning.measures.tasks.LesionTask": {"painted_share": "synthetic_fraction", "teach": "fit"},
    "lightning.measures.tasks.StructureTask": {"teach": "fit"},
    "lightning.measures.training.MeasureTrainer": {"lesson": "task"},
    "lightning.options.TrainingOptions": {"weighing_steps": "class_weight_steps"},
    "measures.change.visits.Visit": {"sketch": "tissue_prior"},
    "measures.contract.Head": {"anatomist": "structure_network"},
    "measures.lesions.evidence.Levels": {"fluid": "csf"},
    "methods.em.ExpectationMaximisation": {"given": "fit_with_prior"},
    "methods.hand_set_weight.HandSetWeight": {"most_need": "max_prior_weight"},
    "methods.parzen.ParzenClassifier": {"prior_share": "prior_strength"},
    "models.prepared.Prepared": {
        "finder_sketch": "initial_prior",
        "first_sketch": "replaced_prior",
        "knowing": "with_prior",
    },
    "models.segmenter.Segmenter": {
        "anatomist": "structure_network",
        "finder": "extractor",
        "first_pass": "initial_fit",
        "passed": "fit_initial",
        "redrawn": "update_prior",
        "survey": "preprocess",
    },
    "nn.features.bank.FeatureBank": {},  # Its arguments name maps.
    "nn.priors.networks.ResidualPrior": {},  # Its arguments name maps.
    "nn.priors.networks.UNetPrior": {},  # Its arguments name maps.
    "nn.priors.trees.BoostedStumps": {"feature_share": "feature_fraction"},
    "nn.priors.trees.BoostingTree": {"feature_share": "feature_fraction"},
    "nn.priors.trees.Forest": {"feature_share": "feature_fraction"},
    "nn.priors.trees.GradientTrees": {"feature_share": "feature_fraction"},
    "nn.weights.ClassWeights": {"usual_graininess": "usual_noise_level"},
    "nn.weights.Evidence": {"graininess": "noise_level"},
    "preprocess.brain.BrainExtractor": {
        "doubt": "uncertainty",
        "locate": "localise",
        "locator": "localiser",
        "sketcher": "tissue_network",
    },
    "recipes.anatomy.AnatomyTraining": {"anatomist": "structure_network"},
    "recipes.anatomy.Patches": {"real_share": "real_fraction"},
    "recipes.measures.AnatomyOptions": {"painted_steps": "synthetic_steps"},
    "recipes.tissues.BundledOptions": {
        "locator_steps": "localiser_steps",
        "sketcher_steps": "tissue_network_steps",
    },
    "report.pictures.Cut": {"share": "fraction"},
}
# Old and new names of settings, of the types of parts, and of the maps that priors read.
SETTINGS = {
    "anatomist": "structure_network",
    "feature_share": "feature_fraction",
    "first_pass": "initial_fit",
    "locator_steps": "localiser_steps",
    "most_need": "max_prior_weight",
    "painted_share": "synthetic_fraction",
    "painted_steps": "synthetic_steps",
    "prior_share": "prior_strength",
    "sketch": "tissue_prior",
    "sketcher_steps": "tissue_network_steps",
    "tuned_sketch": "tuned_tissue_prior",
    "weighing_steps": "class_weight_steps",
}
_STORED = {new: old for old, new in SETTINGS.items()}


def current_name(name: Any) -> Any:
    """Today's name for a setting or a type. Anything else is returned as it is."""
    return SETTINGS.get(name, name) if isinstance(name, str) else name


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


def _add_old_arguments(cls: Any, names: Mapping[str, str]) -> None:
    init = cls.__init__

    @wraps(init)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        # The old name wins, since `dataclasses.replace` adds the present value under the new one.
        kwargs |= {new: kwargs.pop(old) for old, new in names.items() if old in kwargs}
        init(self, *args, **(kwargs if names else with_current_names(kwargs)))

    cls.__init__ = __init__


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, new: setattr(self, name, new))


def _follow_old_overrides(cls: Any, names: Mapping[str, str]) -> None:
    """The package calls the new name, so a subclass's method with the old name takes that too."""

    def __init_subclass__(child: Any, **kwargs: Any) -> None:
        super(cls, child).__init_subclass__(**kwargs)
        for pair in names.items():
            for own, other in (pair, pair[::-1]):
                if inspect.isfunction(vars(child).get(own)) and other not in vars(child):
                    setattr(child, other, vars(child)[own])

    cls.__init_subclass__ = classmethod(__init_subclass__)


def _rename_keys(state: dict[str, Any], prefix: str, names: Mapping[str, str]) -> None:
    for key in [key for key in state if key.startswith(prefix)]:
        child, dot, rest = key.removeprefix(prefix).partition(".")
        state[prefix + names.get(child, child) + dot + rest] = state.pop(key)


def _add_old_children(cls: Any, names: Mapping[str, str]) -> None:
    """A torch module registers what is assigned to it, and names its tensors after that."""
    assign, save, load = cls.__setattr__, cls.state_dict, cls._load_from_state_dict
    stored = {new: old for old, new in names.items()}

    def __setattr__(self: Any, name: str, value: Any) -> None:
        assign(self, names.get(name, name), value)

    @wraps(save)
    def state_dict(self: Any, *args: Any, **kwargs: Any) -> Any:
        state = save(self, *args, **kwargs)
        _rename_keys(state, kwargs.get("prefix", ""), stored)
        return state

    def _load_from_state_dict(self: Any, state: dict[str, Any], prefix: str, *args: Any) -> None:
        _rename_keys(state, prefix, names)
        load(self, state, prefix, *args)

    cls.__setattr__, cls.state_dict = __setattr__, state_dict
    cls._load_from_state_dict = _load_from_state_dict


def _add_old_names(module: ModuleType) -> None:
    path = module.__name__.removeprefix(f"{PACKAGE}.")
    for old, new in NAMES.get(path, {}).items():
        setattr(module, old, getattr(module, new))
    for owner, names in MEMBERS.items():
        home, _, name = owner.rpartition(".")
        if home != path:
            continue
        cls = getattr(module, name)
        for old, new in names.items():
            member = inspect.getattr_static(cls, new, None)
            setattr(cls, old, member if inspect.isfunction(member) else _alias(new))
        _follow_old_overrides(cls, names)
        if not issubclass(cls, tuple):
            _add_old_arguments(cls, names)
        if names and hasattr(cls, "state_dict"):
            _add_old_children(cls, names)


class _WithOldNames:
    """Wraps a module's loader, to add the old names once the module has run."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default module serves."""

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _add_old_names(module)


class _RenamedModules:
    """Finds the modules that `NAMES` and `MEMBERS` list."""

    paths = frozenset(f"{PACKAGE}.{p}" for p in (*NAMES, *(c.rpartition(".")[0] for c in MEMBERS)))

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in self.paths else None
        if spec is not None:
            spec.loader = _WithOldNames(spec.loader)  # type: ignore[assignment]
        return spec


class _OldPaths:
    """Finds and loads. Names are looked up on use, so an old path imports nothing by itself."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        old = name.removeprefix(f"{PACKAGE}.")
        if old == name or old not in HOMES:
            return None
        is_package = any(other.startswith(f"{old}.") for other in HOMES)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default module serves."""

    def exec_module(self, module: ModuleType) -> None:
        homes = HOMES[module.__name__.removeprefix(f"{PACKAGE}.")]

        def look_up(name: str) -> Any:
            if name == "__all__" or not name.startswith("__"):
                found = [import_module(f"{PACKAGE}.{home}") for home in homes]
                if name == "__all__":
                    return [each for home in found for each in vars(home) if each[0] != "_"]
                for home in found:
                    if hasattr(home, name):
                        return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


def install() -> None:
    sys.meta_path.append(_OldPaths())
    sys.meta_path.insert(0, _RenamedModules())
