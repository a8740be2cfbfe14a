"""Train a network prior on small patches, which it reads from disk."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from brainseg_torch.core.filters import resize
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.cohorts.examples import LEAST_DRAWN, Example
from brainseg_torch.lightning.cohorts.labels import UNKNOWN
from brainseg_torch.lightning.gradients.descent import segmentation_loss
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.module import SegmenterModule
from brainseg_torch.nn.priors.networks import NetworkPrior

SIDE_VOXELS, BATCH, MUON_RATE = 32, 4, 0.01
CENTRES = 4096
ENDLESS = 10**9  # The steps of a run that only a callback or the clock ends.
EVEN_FRACTION = 0.3  # Of the patches, those centred on all classes equally, however small.


def patch_centres(labels: Tensor, mask: Tensor) -> Tensor:
    """Voxels (CENTRES, 3) of the mask that were drawn, with small classes oversampled."""
    voxels = (mask & (labels != UNKNOWN)).nonzero()
    classes = labels[*voxels.T].long()
    rarity = 1 / classes.bincount()[classes] * (classes > 0)
    chance = (1 - EVEN_FRACTION) / len(voxels) + EVEN_FRACTION * rarity / (rarity.sum() + 1e-9)
    quantiles = (torch.arange(CENTRES) + 0.5) / CENTRES * chance.sum()
    return voxels[torch.searchsorted(chance.double().cumsum(0), quantiles.double())]


@torch.no_grad()
def save_inputs(prior: NetworkPrior, example: Example, path: Path) -> Path:
    """Store a network's inputs and labels, with the centres that patches may have."""
    inputs = prior.inputs(example.scan).cpu()
    fractions = resize(example.one_hot(), inputs.shape[1:]).cpu()
    labels = most_probable(fractions).char().masked_fill_(fractions.sum(0) < LEAST_DRAWN, UNKNOWN)
    edges = [n for size in reversed(labels.shape) for n in (0, max(SIDE_VOXELS - size, 0))]
    inputs, labels = pad(inputs, edges), pad(labels, edges)
    centres = patch_centres(labels, inputs[0] > 0)
    tensors = {"inputs": inputs.half().movedim(0, 3), "labels": labels, "centres": centres}
    replace_file(path, safetensors.torch.save({k: v.contiguous() for k, v in tensors.items()}))
    return path


class Patches(Dataset[tuple[Tensor, Tensor]]):
    """Inputs (X, Y, Z, R) and labels from `save_inputs`. Item `i` is always the same patch."""

    def __init__(self, paths: Sequence[Path], seed: int, *, mirror: bool = False) -> None:
        self.paths, self.seed, self.mirror = paths, seed, mirror

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        rng = torch.Generator().manual_seed(self.seed * 10**7 + index)
        with safetensors.safe_open(self.paths[index % len(self.paths)], "pt") as file:
            centre = file.get_tensor("centres")[torch.randint(CENTRES, (), generator=rng)]
            corner = centre + torch.randint(-8, 9, (3,), generator=rng) - SIDE_VOXELS // 2
            last = torch.tensor(file.get_slice("labels").get_shape()) - SIDE_VOXELS
            corner = corner.clamp_min(0).minimum(last)
            box = tuple(slice(start, start + SIDE_VOXELS) for start in corner.tolist())
            inputs, labels = file.get_slice("inputs")[box].float(), file.get_slice("labels")[box]
        if self.mirror and torch.rand((), generator=rng) < 0.5:
            return inputs.flip(0), labels.flip(0)
        return inputs, labels.clone()


class PatchTraining(SegmenterModule):
    """Muon on batches of `Patches`."""

    def training_step(self, batch: Any, index: int) -> Tensor:
        prior = cast(NetworkPrior, self.part)
        inputs, labels = batch[0].movedim(4, 1), batch[1]
        logits = prior.logits(inputs)
        # The loss takes the batch as one volume, so that it counts a rare class in all patches.
        probabilities = logits.movedim(1, 0).flatten(1, 2).contiguous().softmax(0)
        loss = segmentation_loss(probabilities, labels.flatten(0, 1), inputs[:, 0].flatten(0, 1))
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        steps = int(steps) if 0 < steps < ENDLESS else ENDLESS
        is_mixed = self.trainer.precision == "bf16-mixed"
        return scheduled_muon(self.part.parameters(), self.learning_rate, steps, bfloat16=is_mixed)
