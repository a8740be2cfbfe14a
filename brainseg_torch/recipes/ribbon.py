"""Train the network that refines the cortex's borders, on FreeSurfer's ribbons of real heads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import Dataset

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.filters import Spacing, along_axes, gaussian_blur
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.cortex.ribbon import (
    PURITY,
    TRAINING_CONTEXT_MM,
    CorticalMaps,
    RibbonNetwork,
    ribbon_input,
)
from brainseg_torch.measures.cortex.tissues import cortical_maps, lanczos_matrix
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.simulation.draws import Draws

SIDE, BATCH, STEPS_PER_EPOCH, LEARNING_RATE = 40, 3, 50, 0.012
OUTSIDE, CORTEX, WHITE, IGNORED = 0, 1, 2, -100
FIRST_REGION = 1000
INNER = slice(2, -2)  # At its edges a patch lacks context.


@dataclass(frozen=True)
class RibbonHead:
    """A head's image at 0.5 mm, its fractions (3, ...) as a model found them, and its true labels.

    The fractions are those of `CorticalMaps`, then its `white`. `centres` (N, 3) lie in the cortex.
    """

    image: Volume
    fractions: Volume
    labels: Volume
    centres: Tensor


@torch.no_grad()
def ribbon_head(model: Segmenter, scan: Path, parcellation: Path, ribbon: Path) -> RibbonHead:
    """From three of FreeSurfer's files, on one grid of 1 mm."""
    image = read_image(scan).volume.to(model.device)
    found = model([image])
    maps = cortical_maps(Head(model, [image], found, found.prepared.lesion))[0]
    regions, sheets = (
        read_image(path).volume.data[0][found.prepared.box] for path in (parcellation, ribbon)
    )

    def among(numbers: Tensor, *keys: str) -> Tensor:
        return torch.isin(numbers, torch.tensor([n for k in keys for n in PARTS[k].numbers]))

    cortex = among(sheets, "cortex") & (regions >= FIRST_REGION)
    labels = CORTEX * cortex + WHITE * among(sheets, "wm")
    # FreeSurfer's surfaces cut through these anyhow, and ours enclose them.
    is_arbitrary = among(regions, "hippocampus", "amygdala") | (maps.kept.cpu() > 0.5)
    labels[is_arbitrary | ~dilate(cortex, 4)] = IGNORED
    fractions = torch.cat([maps.fractions.data, maps.white[None]]).cpu()
    grid = Volume(fractions, torch.eye(4, dtype=torch.float64))
    # Finer, so that linear interpolation does not blur it.
    fine = along_axes(maps.image.cpu(), [lanczos_matrix(size, 2 * size) for size in grid.shape])
    return RibbonHead(
        grid.with_data(fine), grid, grid.with_data(labels[None].float()), cortex.nonzero()
    )


class _Draw(Draws):
    """Varies a patch's size, its protocol, and the errors of its tissue fractions."""

    def points(self, head: RibbonHead) -> Tensor:
        """Any rotation or reflection. The scale varies the cortex's thickness."""
        rng, axis = self.rng, torch.arange(SIDE) - SIDE / 2
        scales = rng.uniform(0.8, 1.25) * rng.uniform(0.92, 1.08, 3) * rng.choice([-1, 1], 3)
        linear = torch.from_numpy(Rotation.random(None, rng).as_matrix() * scales).float()
        offsets = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"))
        centre = head.centres[rng.integers(len(head.centres))] + 2 * self._noise(3)
        return torch.tensordot(linear, offsets, 1) + centre[:, None, None, None]

    def fractions(self, head: RibbonHead, points: Tensor) -> Tensor:
        """On a new head the model errs more than on this one, which it was trained on."""
        shape = points.shape[1:]
        shift = self.rng.uniform(0, 0.6) * torch.stack([self._smooth(shape, 1, 8) for _ in points])
        cortex, filled, white = head.fractions.sample(points + shift)
        nested = torch.stack([cortex + filled, white])
        log_odds = gaussian_blur(nested, (self.rng.uniform(0.3, 1),) * 3).logit(1e-3)
        errors = [0.5 * (self._smooth(shape, 1, 12) + self._noise(1)) for _ in nested]
        solid, found = (1.3 * log_odds + torch.stack(errors)).sigmoid()
        kept = (filled - white).clamp_min(0)
        filled = (found + kept).clamp_max(1)
        return torch.stack([(solid - filled).clamp_min(0), filled, filled - kept])

    def voxel_size(self) -> Spacing:
        """Mostly 1 mm, or else up to the largest voxels that get surfaces."""
        rng = self.rng
        x, y, z = (rng.uniform(1.05, 1.65) * rng.uniform(0.88, 1.05, 3)).clip(1)
        return (1, 1, 1) if self._chance(0.55) else (x, y, z)

    def image(self, head: RibbonHead, points: Tensor, fractions: Tensor, mm: Spacing) -> Tensor:
        rng, image, shape = self.rng, head.image.sample(points)[0], points.shape[1:]
        pure = fractions[::2] ** PURITY
        grey, white = (image * pure).sum((1, 2, 3)) / pure.sum((1, 2, 3)).clamp_min(1e-6)
        # Other contrasts, by a map that is linear between each two tissues. A curved one would
        # move the half level of every border, which no scanner does.
        contrast, image = math.exp(rng.uniform(-1.1, 0.2)), (image / grey).clamp_min(0)
        image = image.where(image < 1, 1 + contrast * (image - 1))
        image = image * (1 + rng.uniform(0, 0.03) * self._smooth(shape, 1, 20))
        beyond = gaussian_blur(fractions[:2].sum(0), (1.5,) * 3) + 0.05 * self._smooth(shape, 1, 15)
        if self._chance(0.3):  # A bright dura.
            sheet = (8 * (rng.uniform(0.15, 0.4) - beyond)).clamp(0, 1)
            image = image.lerp(image.clamp_min(rng.uniform(0.6, 1.15)), sheet)
        step = contrast * (white / grey - 1).clamp(0.3, 1)
        image = self._acquired(image, rng.uniform(0, 0.58) ** 2 * step, mm)
        if self._chance(0.2):  # WM set to one value, as by FreeSurfer.
            image = image.minimum(1 + step * rng.uniform(0.9, 1))
        return image * (beyond > rng.uniform(0.02, 0.3)) if self._chance(0.3) else image

    def _acquired(self, image: Tensor, noise: Tensor, voxel_mm: Spacing) -> Tensor:
        image = gaussian_blur(image, self.rng.uniform(0.1, 0.55, 3).tolist())
        image, sizes = (
            image + noise * self._noise(*image.shape),
            [round(SIDE / mm) for mm in voxel_mm],
        )
        return along_axes(image, [lanczos_matrix(n, SIDE) @ lanczos_matrix(SIDE, n) for n in sizes])


class RibbonPatches(Dataset[tuple[Tensor, Tensor]]):
    """The network's input and the true labels. Item `i` never changes."""

    def __init__(self, heads: Sequence[RibbonHead]) -> None:
        self.heads = heads

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        draw, head = _Draw(index), self.heads[index % len(self.heads)]
        points = draw.points(head)
        fractions, grid = draw.fractions(head, points), torch.eye(4, dtype=torch.float64)
        image = draw.image(head, points, fractions, voxel_mm := draw.voxel_size())
        maps = CorticalMaps(Volume(fractions[:2], grid), image[None], fractions[2], voxel_mm)
        inputs = ribbon_input(maps, TRAINING_CONTEXT_MM)[0]
        return inputs, head.labels.sample(points, mode="nearest")[0].long()


class RibbonTraining(pl.LightningModule):
    def __init__(self, network: RibbonNetwork, steps: int) -> None:
        super().__init__()
        self.network, self.steps = network, steps

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        inputs, labels = batch
        logits, inner = self.network.unet(inputs), (INNER, INNER, INNER)
        loss = cross_entropy(logits[:, :, *inner], labels[:, *inner], ignore_index=IGNORED)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), LEARNING_RATE, self.steps)


def train_ribbon(heads: Sequence[RibbonHead], steps: int, loop: Loop) -> RibbonNetwork:
    torch.manual_seed(0)
    module, data = RibbonTraining(RibbonNetwork(), steps), RibbonPatches(heads)
    loop.descend("ribbon", module, steps, STEPS_PER_EPOCH, data=data, batch=BATCH)
    return module.network.half().float()
