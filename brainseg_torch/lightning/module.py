"""A model as a Lightning module."""

import math
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, distributed, nn

from brainseg_torch.api import segment_inputs
from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.precision import full_precision
from brainseg_torch.core.scan import Scan, most_probable
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.cohorts.labels import drawn_dice
from brainseg_torch.lightning.cohorts.sources import inputs_of
from brainseg_torch.lightning.gradients.descent import (
    predict_box,
    random_box,
    segmentation_loss,
    with_linear_decay,
)
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.results.result import Result

# Learning-rate multipliers by parameter name. The few gains need large steps, while a tree's
# threshold should move by only a fraction of a bin.
PACE = {"log_gain": 15, "log_gains": 15, "leaves": 3, "threshold": 0.2}


class SegmenterModule(pl.LightningModule):
    """Tunes, scores and runs a model on a `CohortDataModule`, under any `Trainer`.

    `fit` takes Adam steps on random cubes, with EM unrolled, and logs `loss`. `validate` logs the
    subjects' mean Dice as `val_dice_<class>`, and the mean of those as `val_dice`. `predict` gives
    a `Result` per subject.

    Args:
        model: What `load_model` returns. It is changed in place, and kept as `self.model`.
        part: A prior within the model, to train and score alone. The default is the whole method.
        learning_rate: Adam's. It falls to a twentieth over the run.
        patch_mm: The side of a cube.
        temperature: How soft the trees' tests are in training, as a fraction of a feature's range.
        seed: The random seed of the cubes' positions.
    """

    def __init__(
        self,
        model: Segmenter,
        *,
        part: nn.Module | None = None,
        learning_rate: float = 0.003,
        patch_mm: float = 64.0,
        temperature: float = 0.01,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(model, Segmenter):
            raise SettingsError(f"`model` must be what load_model returns, and is {model!r}.")
        names = [n for n, each in model.named_modules() if each is (part or model.method)]
        if not names:
            raise SettingsError(f"`part` is a {type(part).__name__} that the model does not hold.")
        if not all(0 < value < math.inf for value in (learning_rate, patch_mm, temperature)):
            raise SettingsError(
                "`learning_rate`, `patch_mm` and `temperature` must be positive, and are "
                f"{learning_rate}, {patch_mm} and {temperature}."
            )
        self.model, self.part_name = model, names[0]
        self.learning_rate, self.patch_mm = learning_rate, patch_mm
        self.temperature, self.seed = temperature, seed
        self._frozen: list[nn.Parameter] = []
        self._initial_fits: dict[str, dict[str, Any]] = {}
        self._scores: dict[str, list[float]] = {}

    @property
    def part(self) -> nn.Module:
        return self.model.get_submodule(self.part_name)

    def setup(self, stage: str) -> None:
        """Freeze all but the part during a fit, or DDP would wait for the rest's gradients."""
        self._initial_fits.clear()
        if stage == "fit":
            learned = set(self.part.parameters())
            if not any(weight.requires_grad for weight in learned):
                raise SettingsError(f"The model '{self.model.name}' has nothing to learn.")
            self._frozen = [w for w in self.parameters() if w.requires_grad and w not in learned]
            for weight in self._frozen:
                weight.requires_grad_(False)
            self.train()

    def teardown(self, stage: str) -> None:
        while self._frozen:
            self._frozen.pop().requires_grad_(True)
        self.model.eval()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if isinstance(batch, Example):
            return batch.to(self.model.atlas.template)
        if isinstance(batch, Subject):
            return batch
        return super().transfer_batch_to_device(batch, device, index)

    @torch.no_grad()
    def _normalised(self, example: Example) -> Scan:
        """The scan after the initial fit. That has nothing to learn, so it is cached."""
        if example.name not in self._initial_fits:
            scan = self.model.normalise(example.scan)
            found = {"log_bias": scan.log_bias, "levels": scan.levels, "tissues": scan.tissues}
            self._initial_fits[example.name] = found
        return replace(example.scan, **self._initial_fits[example.name])

    def training_step(self, batch: Example, index: int) -> Tensor:
        place = (self.seed, self.current_epoch, index, self.global_rank)
        rng = torch.Generator().manual_seed(hash(place) % 2**32)
        with full_precision():
            scan = self._normalised(batch)
            box = random_box(scan, batch.labels, self.patch_mm, rng)
            method = self.model.method
            probabilities = predict_box(method, self.part, scan, box, self.temperature)
            loss = segmentation_loss(probabilities, batch.labels[box], scan.mask[box])
        self.log("loss", loss, prog_bar=True, batch_size=1)
        # A gain that this method leaves unused must still give DDP a gradient.
        return loss + 0 * sum(weight.flatten()[0] for weight in self.part.parameters())

    def validation_step(self, batch: Example, index: int) -> None:
        with full_precision():
            scan = self._normalised(batch)
            found = self.part(scan)
        if self.part is self.model.method:
            labels = (most_probable(found.posterior) + 1) * found.mask
        else:
            labels = most_probable(scan.on_grid(found.softmax(0))) * scan.mask
        self._scores[batch.name] = drawn_dice(
            labels, batch.labels, len(self.model.classes)
        ).tolist()

    def on_validation_epoch_end(self) -> None:
        gathered: list[Any] = [self._scores] * self.trainer.world_size
        if len(gathered) > 1:
            distributed.all_gather_object(gathered, self._scores)
        # Merge by name, because the sampler repeats subjects to give every process the same number.
        scores = {name: each for part in gathered for name, each in part.items()}
        means = torch.tensor([scores[name] for name in sorted(scores)]).nanmean(0).to(self.device)
        self._scores = {}
        for name, mean in zip(self.model.classes, means, strict=True):
            self.log(f"val_dice_{name}", mean, sync_dist=True)
        self.log("val_dice", means.nanmean(), prog_bar=True, sync_dist=True)

    def predict_step(self, batch: Subject, index: int) -> Result:
        return segment_inputs(inputs_of(batch), self.model, self.seed)

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": [weight], "lr": self.learning_rate * PACE.get(name.rpartition(".")[2], 1)}
            for name, weight in self.part.named_parameters()
        ]
        optimizer, steps = torch.optim.Adam(groups), self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimizer
        return with_linear_decay(optimizer, int(steps))
