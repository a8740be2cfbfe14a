"""Train the prior network on patches of synthetic and of real heads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.utils.data import Dataset

from brainseg_torch.core.anatomy import LEFT, PARTS, ROW
from brainseg_torch.core.filters import neighbour_mean
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.prior_network import (
    CLASSES,
    SUBVOXELS,
    Logits,
    PriorNetwork,
    prior_input,
    to_cells,
)
from brainseg_torch.simulation.brains import LEFT_SIDE, RIGHT_SIDE
from brainseg_torch.simulation.head_patches import HeadPatch, HeadPatches
from brainseg_torch.simulation.labelled_heads import LabelledHead, Landmarks, tissue_of_structures

SIDE_MM, BATCH, STEPS_PER_EPOCH = 80, 2, 50
NUCLEI = slice(ROW["hippocampus"], ROW["accumbens"] + 1)
SMALL_PARTS = slice(ROW["lateral_ventricle"], ROW["accumbens"] + 1)


@dataclass(frozen=True)
class Source:
    """A head, which of its scans to show, and who labelled it. Without a scan it is synthetic."""

    head: LabelledHead
    landmarks: Landmarks
    scan: int | None = None
    labelled_by: Literal["freesurfer", "synthseg", "model", "fusion"] = "freesurfer"


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A stage of training.

    Attributes:
        patches: Each group's fraction of the patches: centred anywhere, and near the deep nuclei.
        phantoms: The fraction of synthetic heads in which each tissue has one intensity.
        atrophied, flattened, extreme: See `HeadPatches`. The last begins at `extreme_from_step`.
        dilated, fading, dura, low_contrast, recontrasted, shaded: Likewise, in the stages that
            train on pairs.
        free_outline: In a real T2 or FLAIR, CSF and the background count as one class. Its labels
            come from a T1, which does not show where the CSF ends.
        nuclei_emphasis: How much more the tissues count around the nuclei.
    """

    steps: PositiveInt
    learning_rate: PositiveFloat
    patches: Mapping[str, tuple[float, float]]
    phantoms: NonNegativeFloat = 0.15
    atrophied: NonNegativeFloat = 0.0
    flattened: NonNegativeFloat = 0.0
    extreme: NonNegativeFloat = 0.0
    extreme_from_step: NonNegativeInt = 0
    dilated: NonNegativeFloat = 0.0
    fading: NonNegativeFloat = 0.0
    dura: tuple[float, float] = (1, 1)
    low_contrast: NonNegativeFloat = 0.0
    recontrasted: NonNegativeFloat = 0.0
    shaded: NonNegativeFloat = 0.0
    free_outline: bool = False
    nuclei_emphasis: NonNegativeFloat = 0.0


def as_example(patch: HeadPatch) -> tuple[Tensor, ...]:
    """The network's input, then the true fractions of tissues, structures and sides, in cells."""
    brain = to_cells(patch.fractions[1:].sum(0)).mean(0)
    inputs = prior_input(patch.image, brain, patch.position_mm, patch.voxel_mm)
    rows, sides = to_cells(patch.structures).long(), to_cells(patch.sides)
    structures = torch.zeros(len(PARTS), *rows.shape[1:])
    structures.scatter_add_(0, rows, torch.full(rows.shape, 1 / SUBVOXELS))
    sided = torch.stack([(sides == side).sum(0) / SUBVOXELS for side in (LEFT_SIDE, RIGHT_SIDE)])
    return inputs, to_cells(patch.fractions), structures, sided


def near_nuclei(structures: Tensor) -> Tensor:
    """(B, X, Y, Z) from 0 to 1: in the deep nuclei, and up to 4 mm around them."""
    return (4 * neighbour_mean(neighbour_mean(structures[:, NUCLEI].sum(1)))).clamp_max(1)


class Patches(Dataset[tuple[Tensor, ...]]):
    """Random patches, each `as_example`. Item `i` never changes."""

    def __init__(self, groups: Mapping[str, Sequence[Source]], stage: Stage, seed: int) -> None:
        self.choices = [(groups[name], deep) for name in stage.patches for deep in (False, True)]
        fractions = torch.tensor(list(stage.patches.values()), dtype=torch.float64).flatten()
        self.cumulative, self.stage, self.seed = fractions.cumsum(0) / fractions.sum(), stage, seed

    def choice(self, index: int) -> tuple[Sequence[Source], bool]:
        """A group, and whether to cut by the nuclei. The golden ratio spreads the groups evenly."""
        return self.choices[int((self.cumulative < index * 0.6180339887 % 1).sum())]

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        stage, seed = self.stage, self.seed * 10**7 + index
        extreme = stage.extreme * (index >= BATCH * stage.extreme_from_step)
        draw = HeadPatches(
            seed, atrophied=stage.atrophied, flattened=stage.flattened, extreme=extreme
        )
        sources, deep = self.choice(index)
        source = sources[int(draw.rng.integers(len(sources)))]
        phantom = source.scan is None and draw.rng.random() < stage.phantoms
        patch = draw(
            source.head, source.landmarks, SIDE_MM, deep=deep, scan=source.scan, phantom=phantom
        )
        return as_example(patch)


class PriorTraining(pl.LightningModule):
    """Cross-entropy, whose optimum is the expected fraction, and soft Dice of small structures."""

    def __init__(self, network: PriorNetwork, stage: Stage) -> None:
        super().__init__()
        self.network, self.stage = network, stage

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        inputs, *targets = batch
        losses = self.losses(self.network.logits(inputs), *targets)
        self.log_dict(losses, prog_bar=True)
        return torch.stack(list(losses.values())).sum()

    def losses(
        self, logits: Logits, fractions: Tensor, structures: Tensor, sides: Tensor
    ) -> dict[str, Tensor]:
        log_p = logits.structures.log_softmax(1)
        found, true = log_p[:, SMALL_PARTS].exp(), structures[:, SMALL_PARTS]
        misses = (found - true).square().sum((0, 2, 3, 4))
        side = sides[:, 0] * logsigmoid(logits.left) + sides[:, 1] * logsigmoid(-logits.left)
        near = near_nuclei(structures)
        tissues = (fractions * logits.tissues.log_softmax(1)).sum(1).mean(1)
        return {
            "tissues": -1.5 * (tissues * (1 + self.stage.nuclei_emphasis * near)).mean(),
            "structures": -0.7 * (structures * log_p).sum(1).mean(),
            "overlap": 0.6 * (misses / ((found**2 + true**2).sum((0, 2, 3, 4)) + 30)).mean(),
            "side": -0.3 * side.mean(),
        }

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), self.stage.learning_rate, self.stage.steps)


@torch.no_grad()
def widened(narrow: ResidualUNet) -> PriorNetwork:
    """A prior network that starts as the first bundled model's network for the structures."""
    network = PriorNetwork()
    state, given = network.unet.state_dict(), narrow.state_dict()
    for name, tensor in given.items():
        if state[name].shape != tensor.shape:
            state[name][: len(tensor)].mul_(0.1)  # What the old channels read from the new ones.
        state[name][tuple(map(slice, tensor.shape))] = tensor
    for name in ("head.weight", "head.bias"):
        state[name][LEFT:].mul_(0.1)
        # Each tissue starts as its largest structure.
        largest = [ROW[key] for key in ("background", "outer_csf", "cortex", "wm")]
        assert tissue_of_structures()[largest].tolist() == list(range(CLASSES))
        state[name][-CLASSES * SUBVOXELS :] += state[name][largest].repeat_interleave(SUBVOXELS, 0)
    return network


def train_prior(
    network: PriorNetwork,
    groups: Mapping[str, Sequence[Source]],
    stage: Stage,
    loop: Loop,
    name: str,
    seed: int,
) -> None:
    module, data = PriorTraining(network, stage), Patches(groups, stage, seed)
    loop.descend(name, module, stage.steps, STEPS_PER_EPOCH, data=data, batch=BATCH)
