"""Import paths of earlier releases. Each gives the names of the modules that took its place."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = __name__.rpartition(".")[0]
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
    "likelihoods": ["nn.likelihoods"],
    "likelihoods.fractions": ["nn.likelihoods.fractions"],
    "likelihoods.gaussian": ["nn.likelihoods.gaussian"],
    "likelihoods.histogram": ["nn.likelihoods.histogram"],
    "likelihoods.mixels": ["nn.likelihoods.mixels"],
    "likelihoods.mixture": ["nn.likelihoods.mixture"],
    "likelihoods.moments": ["nn.likelihoods.moments"],
    "likelihoods.optimum_path": ["nn.likelihoods.optimum_path"],
    "likelihoods.parzen": ["nn.likelihoods.parzen"],
    "morphology": ["core.morphology"],
    "names": ["core.names"],
    "pipeline": ["models.segmenter"],
    "precision": ["core.precision"],
    "priors": ["nn.priors"],
    "priors.learned": ["nn.priors.learned"],
    "priors.maps": ["nn.priors.maps"],
    "priors.networks": ["nn.priors.networks"],
    "priors.resolve": ["nn.priors.resolve"],
    "priors.trees": ["nn.priors.trees"],
    "regression": ["core.regression"],
    "result": ["results.result"],
    "scan": ["core.scan", "core.slabs"],
    "settings": ["models.settings", "core.nested"],
    "spatial": ["nn.spatial"],
    "spatial.chain": ["nn.spatial.chain"],
    "spatial.hilbert": ["nn.spatial.hilbert"],
    "spatial.mrf": ["nn.spatial.mrf"],
    "tissues": ["core.tissues"],
    "training": ["lightning"],
    "training.atlas_building": ["lightning.cohorts.atlas"],
    "training.bundled": ["lightning.bundled.tissues"],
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
    "training.sketch": ["lightning.bundled.sketch"],
    "training.tree_training": ["lightning.trees.training"],
    "unet": ["nn.unet"],
    "volume": ["core.volume"],
}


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
