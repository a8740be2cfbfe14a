"""Train the networks of the brain extractor on simulated heads."""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import Dataset

from brainseg_torch.core.morphology import dilate, erode
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.intensity import network_input
from brainseg_torch.simulation.headmaps import HeadMap
from brainseg_torch.simulation.simulator import HeadSimulator

BATCH = 2  # With a batch of one, torch falls back to a slow convolution on the CPU.
STEPS_PER_EPOCH = 100


class SimulatedHeads(Dataset[tuple[Tensor, Tensor]]):
    """Network inputs with true fractions. Item `i` is always the same head."""

    def __init__(self, heads: Sequence[HeadMap], *, whole: bool, seed: int) -> None:
        self.heads, self.whole, self.seed = heads, whole, seed

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        simulate = HeadSimulator(self.seed * 10**7 + index)
        head = self.heads[index % len(self.heads)]
        if self.whole:
            scan = simulate(head, (32, 40, 40), 6, shift_mm=35)
            background = scan.fractions[0]
            region = scan.image > scan.image.mean()
            return network_input(scan.image, region), torch.stack([background, 1 - background])
        scan = simulate(head, (48, 48, 48), 2, shift_mm=52)
        region = scan.fractions[0] < 0.5
        region = (dilate, erode)[index % 2](region, index % 3 // 2)
        return network_input(scan.image, region), scan.fractions


class ExtractorTraining(pl.LightningModule):
    """Cross-entropy against the true fractions, with extra weight on brain against background."""

    def __init__(self, network: ResidualUNet, *, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate = network, steps, learning_rate

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        views, fractions = batch
        log_p = self.network(views).contiguous().log_softmax(1)
        brain = (1 - log_p[:, 0].exp()).clamp_min(1e-6).log()
        outline = fractions[:, 0] * log_p[:, 0] + (1 - fractions[:, 0]) * brain
        loss = -(fractions * log_p).sum(1).mean() - outline.mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), self.learning_rate, self.steps)


def train_network(
    network: ResidualUNet,
    heads: Sequence[HeadMap],
    loop: Loop,
    *,
    whole: bool,
    steps: int,
    seed: int,
) -> None:
    """Train the localiser on whole heads at 6 mm, or the tissue network on patches at 2 mm."""
    module = ExtractorTraining(network, steps=steps, learning_rate=0.015)
    data = SimulatedHeads(heads, whole=whole, seed=seed)
    name = "localiser" if whole else "tissue_network"
    loop.descend(name, module, steps, STEPS_PER_EPOCH, data=data, batch=BATCH)
