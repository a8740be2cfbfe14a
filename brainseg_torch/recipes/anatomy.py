"""Train the structure network on patches of synthetic and of real brains."""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.utils.data import Dataset

from brainseg_torch.core.anatomy import LEFT, PARTS, ROW
from brainseg_torch.core.tissues import PRIOR_CLASSES
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.structure_network import (
    ANATOMY_MM,
    CLOSEST_MM,
    StructureNetwork,
    structure_input,
)
from brainseg_torch.simulation.brain_patches import BrainPatches
from brainseg_torch.simulation.brains import BrainMap

SIDE_VOXELS, BATCH, STEPS_PER_EPOCH = 40, 2, 50
SMALL_PARTS = slice(ROW["lateral_ventricle"], ROW["accumbens"] + 1)


class Patches(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Inputs, fractions and sides. Every other patch is deep. Item `i` is always the same."""

    def __init__(self, brains: Sequence[BrainMap], real_fraction: float, seed: int) -> None:
        self.brains, self.real_fraction, self.seed = brains, real_fraction, seed
        self.real = [(brain, scan) for brain in brains for scan in brain.scans]

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        draw, deep = BrainPatches(self.seed * 10**7 + index), index % 2 == 1
        scan: Tensor | None = None
        brain = self.brains[int(draw.rng.integers(len(self.brains)))]
        if draw.rng.random() < self.real_fraction * (0.5 if deep else 1.5):
            brain, scan = self.real[draw.rng.integers(len(self.real))]
        spacing_mm = min(draw.rng.uniform(CLOSEST_MM, 2.2), ANATOMY_MM) if deep else ANATOMY_MM
        patch = draw(brain, SIDE_VOXELS, spacing_mm, deep=deep, scan=scan)
        inputs = structure_input(patch.image, patch.inside, patch.position_mm)
        return inputs, patch.fractions, patch.sides


class AnatomyTraining(pl.LightningModule):
    """Cross-entropy of the parts and of the side, and soft Dice of the small parts."""

    def __init__(
        self, structure_network: StructureNetwork, *, steps: int, learning_rate: float
    ) -> None:
        super().__init__()
        self.structure_network, self.steps, self.learning_rate = (
            structure_network,
            steps,
            learning_rate,
        )

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        inputs, fractions, sides = batch
        parts, left = self.structure_network.logits(inputs)
        log_p = parts.log_softmax(1)
        found, true = log_p[:, SMALL_PARTS].exp(), fractions[:, SMALL_PARTS]
        misses = (found - true).square().sum((0, 2, 3, 4))
        overlap = misses / ((found.square() + true.square()).sum((0, 2, 3, 4)) + 30)
        side = sides[:, 0] * logsigmoid(left) + sides[:, 1] * logsigmoid(-left)
        loss = 0.6 * overlap.mean() - (fractions * log_p).sum(1).mean() - side.mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), self.learning_rate, self.steps)


@torch.no_grad()
def start_from(tissue_network: ResidualUNet) -> StructureNetwork:
    """A structure network initialised from the tissue network, each structure from its class."""
    structure_network, state = StructureNetwork(), tissue_network.state_dict()
    rows = [PRIOR_CLASSES.index(part.tissue_prior) for part in PARTS.values()]
    own = structure_network.network.state_dict()
    own["stem.weight"][:, :2] = state.pop("stem.weight")
    for name in ("head.weight", "head.bias"):
        own[name].mul_(0.3)[:LEFT] += state.pop(name)[rows]
    structure_network.network.load_state_dict(own | state)
    return structure_network


def train_structure_network(
    structure_network: StructureNetwork,
    data: Patches,
    loop: Loop,
    name: str,
    steps: int,
    learning_rate: float,
) -> None:
    module = AnatomyTraining(structure_network, steps=steps, learning_rate=learning_rate)
    loop.descend(name, module, steps, STEPS_PER_EPOCH, data=data, batch=BATCH)
