"""Training by gradient: a user's prior, or the whole method with EM unrolled."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from monai.losses import DiceLoss
from torch import Tensor, nn

from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import Scan, most_probable, one_hot
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.lightning.cohorts.examples import Example, normalised
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.priors.trees import Trees, softened


def random_box(scan: Scan, size_mm: float, rng: torch.Generator) -> Box:
    """A cube around a random voxel of the mask."""
    inside = scan.mask[::4, ::4, ::4].nonzero()
    centre = (4 * inside[torch.randint(len(inside), (), generator=rng)]).tolist()
    parts = []
    for middle, size, mm in zip(centre, scan.mask.shape, scan.spacing_mm, strict=True):
        width = min(round(size_mm / mm), size)
        start = min(max(middle - width // 2, 0), size - width)
        parts.append(slice(start, start + width))
    return parts[0], parts[1], parts[2]


def segmentation_loss(probabilities: Tensor, labels: Tensor, mask: Tensor) -> Tensor:
    """Cross-entropy plus soft Dice of probabilities (1 + K, X, Y, Z), within the mask."""
    truth = one_hot(labels, len(probabilities)).to(probabilities) * mask
    entropy = -(truth * (probabilities + 1e-4).log()).sum() / mask.sum()
    overlap = DiceLoss(include_background=False, smooth_nr=20, smooth_dr=20)
    return entropy + overlap((probabilities * mask)[None], truth[None])


def unrolled(method: Any, scan: Scan, logits: Tensor) -> Tensor:
    """A method's probabilities (1 + K, X, Y, Z) under a prior's logits on the scan's grid."""
    joint = logits.softmax(0)
    if not isinstance(method, ExpectationMaximisation):
        return joint
    # The hard choice of the background has no gradient, so its probability stands in for it.
    posterior = method.given(scan, logits, unlabelled=False).posterior
    background = joint[:1] * method.unlabelled
    return torch.cat([background, (1 - background) * posterior])


class Descent(pl.LightningModule):
    """Trains one `part` of a model: a prior, or the method. It logs that part's validation Dice."""

    def __init__(
        self,
        model: Segmenter,
        part: nn.Module,
        validation: Sequence[Path],
        options: TrainingOptions,
    ) -> None:
        super().__init__()
        self.model, self.part, self.validation, self.options = model, part, validation, options
        self.end_to_end = part is model.method

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        last = self.current_epoch + 1 == self.trainer.max_epochs
        if self.validation and (last or self.current_epoch % 10 == 9):
            self.model.eval()
            scores = [self._dice(normalised(self.model, path)) for path in self.validation]
            self.model.train()
            self.log("val_dice", torch.stack(scores).nanmean().float(), prog_bar=True)

    def _dice(self, example: Example) -> Tensor:
        scan, found = example.scan, self.part(example.scan)
        if self.end_to_end:
            labels = (most_probable(found.posterior) + 1) * found.mask
        else:
            labels = most_probable(scan.on_grid(found.softmax(0))) * scan.mask
        return dice(confusion_matrix(labels, example.labels, len(scan.atlas)))[1:]


class GradientTraining(Descent):
    """Adam on random cubes of the examples."""

    def __init__(
        self,
        model: Segmenter,
        part: nn.Module,
        paths: Sequence[Path],
        validation: Sequence[Path],
        options: TrainingOptions,
    ) -> None:
        super().__init__(model, part, validation, options)
        self.paths = paths
        self.steps = options.fine_tune_steps if self.end_to_end else options.network_steps
        self.loaded: tuple[Path, Example] | None = None

    def training_step(self, batch: Tensor) -> Tensor:
        serial = int(batch)
        path = self.paths[serial // 2 % len(self.paths)]  # Loading costs as much as a step.
        if self.loaded is None or self.loaded[0] != path:
            self.loaded = path, normalised(self.model, path)
        whole = self.loaded[1]
        rng = torch.Generator().manual_seed(self.options.seed * 100_003 + serial)
        box = random_box(whole.scan, self.options.patch_mm, rng)
        probabilities = self._predict(whole.scan, box)
        loss = segmentation_loss(probabilities, whole.labels[box], whole.scan.mask[box])
        self.log("loss", loss, prog_bar=True)
        return loss

    def _predict(self, whole: Scan, box: Box) -> Tensor:
        patch = whole.crop(box)
        prior: Any = self.part.prior if self.end_to_end else self.part
        if prior is None:
            return nn.functional.pad(self.part(patch).posterior, (0,) * 6 + (1, 0))
        if any(isinstance(part, Trees) for part in prior.modules()):  # They see beyond the cube.
            mask = torch.zeros_like(whole.mask)
            mask[box] = patch.mask
            with softened(prior, self.options.temperature):
                joint = whole.on_grid(prior(replace(whole, mask=mask)).softmax(0))
            joint = joint[(..., *box)]
        else:
            joint = patch.on_grid(prior(patch).softmax(0))
        return unrolled(self.part, patch, (joint + 1e-8).log()) if self.end_to_end else joint

    def configure_optimizers(self) -> Any:
        # Gains are few and have far to go. A threshold should move by a fraction of a bin.
        pace = {"log_gain": 15, "log_gains": 15, "leaves": 3, "threshold": 0.2}
        rate = self.options.learning_rate
        groups = [
            {"params": [weight], "lr": rate * pace.get(name.rpartition(".")[2], 1)}
            for name, weight in self.part.named_parameters()
        ]
        optimizer = torch.optim.Adam(groups)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
