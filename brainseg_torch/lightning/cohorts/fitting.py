"""Fit a model's learned parts to examples, stage by stage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import getitem
from pathlib import Path
from statistics import median

import torch
from torch import nn
from tqdm import tqdm

from brainseg_torch.core.devices import WITHOUT_FLOAT64
from brainseg_torch.lightning import fine_tuning
from brainseg_torch.lightning.cohorts.examples import (
    Examples,
    binned,
    feature_tables,
    load_example,
    normalised,
)
from brainseg_torch.lightning.gradients.class_weights import learn_weights
from brainseg_torch.lightning.gradients.descent import prior_of
from brainseg_torch.lightning.gradients.patches import (
    BATCH,
    MUON_RATE,
    Patches,
    PatchTraining,
    save_inputs,
)
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.module import SegmenterModule
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.lightning.trees.training import TreeTraining
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.fine_tuned import FineTunedPrior
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.priors.learned import AveragePrior, TreePrior
from brainseg_torch.nn.priors.networks import NetworkPrior

VALIDATION_VOXELS = 50_000


def _learned_parts(prior: nn.Module | None) -> list[nn.Module]:
    """The priors to train, each after those whose output it reads."""
    if isinstance(prior, TreePrior):
        return [*_learned_parts(prior.previous), prior]
    if isinstance(prior, AveragePrior):
        return [*_learned_parts(prior.first), *_learned_parts(prior.second)]
    return [prior] if prior is not None and list(prior.parameters()) else []


def learn_voxel_size(model: Segmenter, paths: Sequence[Path]) -> None:
    """Tell the priors that work on a scan's own voxels which size they are about to learn."""
    sizes = zip(*(load_example(path).scan.spacing_mm for path in paths), strict=True)
    (x, y, z), learned = map(median, sizes), _learned_parts(prior_of(model.method))
    for name, part in model.named_modules():
        is_sized = isinstance(part, TreePrior | NetworkPrior | FineTunedPrior)
        if part in learned and is_sized and not part.voxel_mm:
            part.voxel_mm = x, y, z
            reduce(getitem, name.split("."), model.settings)["voxel_mm"] = [x, y, z]


@dataclass(frozen=True)
class Fitting:
    """A model with its training examples and options."""

    model: Segmenter
    paths: Sequence[Path]
    validation: Sequence[Path]
    options: TrainingOptions
    loop: Loop

    def run(self) -> None:
        """Train the prior's trees and networks, then EM's class weights, and then fine-tune."""
        parts = _learned_parts(prior_of(self.model.method))
        for number, part in enumerate(parts, 1):
            if isinstance(part, TreePrior):
                self._grow(f"trees{number}", part, self.options.seed + number)
            elif isinstance(part, NetworkPrior):
                self._train_on_patches(f"network{number}", part)
            elif isinstance(part, FineTunedPrior):
                self._fine_tune(f"network{number}")
            else:
                self._descend(f"network{number}", part, self.options.steps())
        method, steps = self.model.method, self.options.class_weight_steps
        if isinstance(method, ExpectationMaximisation) and method.weights is not None and steps:
            originals = self.paths[:: 1 + self.options.augmented_copies]
            learn_weights(self.model, method, originals, self.loop, steps, self.options.seed)
        if self.options.fine_tune_steps:
            self._descend("fine_tune", self.model.method, self.options.fine_tune_steps)

    def _shown(self, name: str) -> Iterable[Path]:
        return tqdm(self.paths, f"Features for {name}", disable=not self.loop.progress, leave=False)

    def _grow(self, name: str, stage: TreePrior, seed: int) -> None:
        each = -(-self.options.voxels // len(self.paths))
        tables = feature_tables(self.model, stage, self._shown(name), each, seed)
        samples, held_out = binned(tables, lookahead=-(-len(self.paths) // 4)), None
        if self.validation:
            each = VALIDATION_VOXELS // len(self.validation) + 1
            tables = feature_tables(self.model, stage, self.validation, each, 0)
            features, labels = zip(*tables, strict=True)
            held_out = torch.cat(features, 1), torch.cat(labels)
        module = TreeTraining(stage.trees, samples, seed, held_out)
        # Histograms are summed in float64.
        on_cpu = replace(self.loop, accelerator="cpu", devices=self.options.devices)
        loop = on_cpu if self.loop.accelerator in WITHOUT_FLOAT64 else self.loop
        loop.fit(name, module, epochs=stage.trees.leaves.shape[1])

    def _train_on_patches(self, name: str, prior: NetworkPrior) -> None:
        files = [
            save_inputs(prior, normalised(self.model, path), path.with_suffix(f".{name}"))
            for path in self._shown(name)
        ]
        module = PatchTraining(self.model, part=prior, learning_rate=MUON_RATE)
        data = {
            "data": Patches(files, self.options.seed, mirror=self.options.mirror),
            "validation": Examples(self.validation),
        }
        steps = self.options.steps()
        self.loop.descend(name, module, steps, 20, **data, **self.loop.for_patches(BATCH))

    def _fine_tune(self, name: str) -> None:
        options = self.options
        module = fine_tuning.FineTuningModule(
            self.model, learning_rate=options.learning_rate, patch_mm=options.patch_mm
        )
        data = {
            "data": module.patches(self.paths, mirror=options.mirror, seed=options.seed),
            "validation": Examples(self.validation),
            **self.loop.for_patches(fine_tuning.BATCH),
        }
        steps = options.steps(min(1500 + 500 * len(self.paths), 5000))
        self.loop.descend(name, module, steps, 50, **data)

    def _descend(self, name: str, part: nn.Module, steps: int) -> None:
        module = SegmenterModule(
            self.model,
            part=part,
            learning_rate=self.options.learning_rate,
            patch_mm=self.options.patch_mm,
            temperature=self.options.temperature,
            seed=self.options.seed,
        )
        data = {"data": Examples(self.paths), "validation": Examples(self.validation)}
        self.loop.descend(name, module, steps, 10, batch=None, **data)
