"""Fit a model's learned parts to examples, stage by stage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

from brainseg_torch.lightning.cohorts.examples import binned, feature_tables, normalised
from brainseg_torch.lightning.gradients.descent import GradientTraining
from brainseg_torch.lightning.gradients.patches import BATCH, Patches, PatchTraining, save_inputs
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.lightning.trees.training import TreeTraining
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.priors.learned import AveragePrior, TreePrior
from brainseg_torch.nn.priors.networks import NetworkPrior

VALIDATION_VOXELS = 50_000


def _learned_parts(prior: nn.Module | None) -> list[nn.Module]:
    """The priors to train, each after those that it reads."""
    if isinstance(prior, TreePrior):
        return [*_learned_parts(prior.previous), prior]
    if isinstance(prior, AveragePrior):
        return [*_learned_parts(prior.first), *_learned_parts(prior.second)]
    return [prior] if prior is not None and list(prior.parameters()) else []


@dataclass(frozen=True)
class Fitting:
    """A model with its examples, and the way to train it."""

    model: Segmenter
    paths: Sequence[Path]
    validation: Sequence[Path]
    options: TrainingOptions
    loop: Loop

    def run(self) -> None:
        """Grow the prior's trees and train its networks, then fine-tune the whole if asked."""
        parts = _learned_parts(getattr(self.model.method, "prior", None))
        for number, part in enumerate(parts, 1):
            if isinstance(part, TreePrior):
                self._grow(f"trees{number}", part, self.options.seed + number)
            elif isinstance(part, NetworkPrior):
                self._train_on_patches(f"network{number}", part)
            else:
                self._descend(f"network{number}", part)
        if self.options.fine_tune_steps:
            self._descend("fine_tune", self.model.method)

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
        self.loop.fit(name, module, epochs=stage.trees.leaves.shape[1])

    def _train_on_patches(self, name: str, prior: NetworkPrior) -> None:
        files = [
            save_inputs(prior, normalised(self.model, path), path.with_suffix(f".{name}"))
            for path in self._shown(name)
        ]
        module = PatchTraining(self.model, prior, self.validation, self.options)
        data = Patches(files, self.options.seed)
        self.loop.descend(name, module, self.options.network_steps, 20, data=data, batch=BATCH)

    def _descend(self, name: str, part: nn.Module) -> None:
        module = GradientTraining(self.model, part, self.paths, self.validation, self.options)
        self.loop.descend(name, module, module.steps, 10)
