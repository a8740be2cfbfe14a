"""Fit a model's learned parts to examples, stage by stage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

from brainseg_torch.core.devices import WITHOUT_FLOAT64
from brainseg_torch.lightning.cohorts.examples import Examples, binned, feature_tables, normalised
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
            else:
                self._descend(f"network{number}", part, self.options.network_steps)
        method, steps = self.model.method, self.options.class_weight_steps
        if isinstance(method, ExpectationMaximisation) and method.weights is not None and steps:
            originals = self.paths[:: 1 + self.options.augmented_copies]
            learn_weights(self.model, method, originals, steps, self.options.seed)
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
        self.loop.descend(name, module, self.options.network_steps, 20, batch=BATCH, **data)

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
