"""Train the prior network's head for pathology, on features that are computed once.

Findings are rare and varied, so this head needs many times the steps that the U-Net can be given.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from brainseg_torch.core.pathology import HEALTHY
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.nn.context import ContextHead, coarse_features
from brainseg_torch.nn.inferers import before_last_layer
from brainseg_torch.nn.prior_network import PriorNetwork
from brainseg_torch.preprocess.pathology import LESION_EMPHASIS
from brainseg_torch.recipes.pairs import UNRELATED, Pairs
from brainseg_torch.recipes.prior import misses

BATCH, STEPS_PER_EPOCH, LEARNING_RATE = 8, 200, 0.015
# Of each of `PATHOLOGIES`. A rare one would never be learned.
EMPHASIS = 1.0, LESION_EMPHASIS, 4.0, 2.5, 3.0
NAMES = "near", "far", "farthest", "truth"
Patch = Sequence[Tensor]


@torch.no_grad()
def save_features(
    network: PriorNetwork, inputs: Tensor, truth: Tensor, kind: str, path: Path
) -> None:
    """Of a pair's patches. Where the two show one place, only the second is kept."""
    kept = slice(0 if kind in UNRELATED else 1, None)
    inputs = inputs[kept].to(next(network.parameters()))
    levels = before_last_layer(network.unet, inputs)
    maps = *coarse_features(levels, inputs), avg_pool3d(truth[kept], 2)
    tensors = {n: m.movedim(1, 4).half().contiguous() for n, m in zip(NAMES, maps, strict=True)}
    replace_file(path, safetensors.torch.save(tensors))


def patches_of(network: PriorNetwork, pairs: Pairs, count: int, folder: Path) -> list[Patch]:
    """The features and the truth of the first pairs' patches, with their channels last."""
    folder.mkdir(parents=True, exist_ok=True)
    patches: list[Patch] = []
    for index in range(count):
        if not (path := folder / f"{index}.safetensors").exists():
            pair, kind = pairs[index]
            save_features(network, pair.inputs, pair.pathology, kind, path)
        tensors = safetensors.torch.load(path.read_bytes())
        patches += zip(*(tensors[name] for name in NAMES), strict=True)
    return patches


class ContextTraining(pl.LightningModule):
    """Weighted cross-entropy, and the soft Dice of each kind."""

    def __init__(self, head: ContextHead, patches: Sequence[Patch], steps: int) -> None:
        super().__init__()
        self.head, self.patches, self.steps = head, patches, steps

    def training_step(self, batch: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(int(batch))
        drawn = torch.randint(len(self.patches), (BATCH,), generator=generator).tolist()
        *features, truth = (
            torch.stack(each).to(self.device, torch.float32).movedim(4, 1)
            for each in zip(*(self.patches[n] for n in drawn), strict=True)
        )
        log_p = self.head(features).contiguous().log_softmax(1)
        entropy = -(truth * log_p).mean((0, 2, 3, 4)) @ truth.new_tensor(EMPHASIS)
        outline = misses(log_p[:, HEALTHY + 1 :].exp(), truth[:, HEALTHY + 1 :], 25).sum()
        self.log_dict({"entropy": entropy, "outline": outline}, prog_bar=True)
        return 3 * entropy + 0.25 * outline

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), LEARNING_RATE, self.steps)


def train_context(network: PriorNetwork, patches: Sequence[Patch], steps: int, loop: Loop) -> None:
    assert network.context is not None
    loop.descend(
        "context", ContextTraining(network.context, patches, steps), steps, STEPS_PER_EPOCH
    )
