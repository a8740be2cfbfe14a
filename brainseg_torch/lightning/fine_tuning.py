"""Fine-tune the bundled network, as a Lightning module."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.filters import resize
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.configs import read_config
from brainseg_torch.lightning.cohorts.examples import Example, normalised
from brainseg_torch.lightning.gradients.descent import fraction_loss, prior_of
from brainseg_torch.lightning.gradients.fine_patches import FinePatches, save_source
from brainseg_torch.lightning.gradients.patches import PatchTraining
from brainseg_torch.lightning.recipe import read_recipe, untrained_model
from brainseg_torch.models.fine_tuned import FineTunedPrior
from brainseg_torch.models.segmenter import Segmenter

RECIPE, BATCH = "train_fine_tune", 2
PURITY = 4  # The power of a structure's fraction by which a cell counts as that structure.


def _counts(example: Example) -> Tensor:
    """(2, P, 1 + K): how much of each structure on each side has each of the lab's labels."""
    anatomy = example.scan.anatomy
    assert anatomy is not None
    pure, left = anatomy[:LEFT].flatten(1).clamp_min(1e-3) ** PURITY, anatomy[LEFT].flatten()
    truth = resize(example.one_hot(), anatomy.shape[1:]).flatten(1)
    return torch.stack([(pure * side) @ truth.T for side in (1 - left, left)])


class FineTuningModule(PatchTraining):
    """Fine-tunes a copy of the bundled network on a `CohortDataModule`, under any `Trainer`.

    `fit` takes Muon steps on batches of patches, and logs `loss`. `validate` and `predict` are
    those of `SegmenterModule`. The model, which `save_model` takes, is `self.model`.

    Args:
        model: A fine-tuned model to go on with. The default is a new one, as in `train_fine_tune`.
        classes: The new model's, without the background.
        channels: The number of images that each of its subjects has.
        learning_rate: Muon's. It warms up, holds, and then falls to the end of the run.
        patch_mm: The side of a patch. It is rounded to a multiple of 16.
    """

    def __init__(
        self,
        model: Segmenter | None = None,
        *,
        classes: Sequence[str] = TISSUES,
        channels: int = 1,
        learning_rate: float = 0.008,
        patch_mm: float = 48.0,
    ) -> None:
        if model is None:
            numbers = {name: number for number, name in enumerate(classes, 1)}
            model = untrained_model(
                read_recipe(read_config(RECIPE) | {"classes": numbers}), channels
            )
        prior = prior_of(model.method) if isinstance(model, Segmenter) else None
        if not isinstance(prior, FineTunedPrior):
            raise SettingsError(f"`model` must come from {RECIPE}. Give none to start a new one.")
        super().__init__(model, part=prior, learning_rate=learning_rate, patch_mm=patch_mm)

    def patches(self, paths: Sequence[Path], *, mirror: bool, seed: int) -> FinePatches:
        """From stored examples. A new prior also learns from them how the lab labels anatomy."""
        prior, sources = cast(FineTunedPrior, self.part), []
        counts = torch.zeros_like(prior.shares)
        for path in paths:
            example = normalised(self.model, path)
            counts += _counts(example)
            sources.append(save_source(example, prior.voxel_mm, path.with_suffix(".source")))
        if not prior.shares.any():
            prior.shares.copy_(counts / counts.sum(2, keepdim=True))
        prior.symmetric = self.model.settings["method"]["prior"]["symmetric"] = mirror
        return FinePatches(sources, len(self.model.classes), side_mm=self.patch_mm, seed=seed)

    def training_step(self, batch: Any, index: int) -> Tensor:
        (inputs, truth), prior = batch, cast(FineTunedPrior, self.part)
        probabilities = prior.logits(inputs, [prior.symmetric and index % 2 == 1]).softmax(1)
        # The loss takes the batch as one volume, so that it counts a rare class in all patches.
        loss = fraction_loss(*(each.movedim(1, 0).flatten(1, 2) for each in (probabilities, truth)))
        self.log("loss", loss, prog_bar=True)
        return loss
