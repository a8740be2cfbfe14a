"""Fit a model's learned parts to examples, stage by stage."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

from brainseg_torch.pipeline import Segmenter
from brainseg_torch.priors.learned import TreePrior
from brainseg_torch.training.examples import binned, feature_tables
from brainseg_torch.training.gradient_training import STEPS_PER_EPOCH, GradientTraining
from brainseg_torch.training.loop import Loop
from brainseg_torch.training.options import TrainingOptions
from brainseg_torch.training.tree_training import TreeTraining

VALIDATION_VOXELS = 50_000


def _stages(prior: nn.Module | None) -> list[TreePrior]:
    return [*_stages(prior.previous), prior] if isinstance(prior, TreePrior) else []


def fit_method(
    model: Segmenter,
    paths: Sequence[Path],
    validation: Sequence[Path],
    options: TrainingOptions,
    loop: Loop,
) -> None:
    """Grow the prior's trees or train its network, then fine-tune the whole if asked."""
    prior = getattr(model.method, "prior", None)
    stages = _stages(prior)
    for number, stage in enumerate(stages, 1):
        name, seed = f"trees{number}", options.seed + number
        shown = tqdm(paths, f"Features for {name}", disable=not loop.progress, leave=False)
        tables = feature_tables(model, stage, shown, -(-options.voxels // len(paths)), seed)
        samples, held_out = binned(tables, lookahead=-(-len(paths) // 4)), None
        if validation:
            each = VALIDATION_VOXELS // len(validation) + 1
            features, labels = zip(*feature_tables(model, stage, validation, each, 0), strict=True)
            held_out = torch.cat(features, 1), torch.cat(labels)
        module = TreeTraining(stage.trees, samples, seed, held_out)
        loop.fit(name, module, epochs=stage.trees.leaves.shape[1])

    def descend(name: str, steps: int, *, end_to_end: bool) -> None:
        module = GradientTraining(
            model,
            paths,
            validation,
            end_to_end=end_to_end,
            steps=steps,
            learning_rate=options.learning_rate,
            patch_mm=options.patch_mm,
            temperature=options.temperature,
            seed=options.seed,
        )
        epochs = -(-steps // STEPS_PER_EPOCH)
        loop.fit(name, module, epochs=epochs, steps=min(steps, STEPS_PER_EPOCH))

    if prior is not None and not stages and list(prior.parameters()):
        descend("network", options.network_steps, end_to_end=False)
    if options.fine_tune_steps:
        descend("fine_tune", options.fine_tune_steps, end_to_end=True)
