"""Learn the prior's weights: that of the labels, through EM, and that of the unmixing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import Tensor, nn

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Scan, most_probable, one_hot
from brainseg_torch.core.tissues import DEEP_GM
from brainseg_torch.lightning.cohorts.examples import normalised
from brainseg_torch.lightning.gradients.descent import with_linear_decay
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.likelihoods.unmixing import DESCRIBED_MM, pure_levels, unmixed_part
from brainseg_torch.nn.priors.local_weight import describe
from brainseg_torch.recipes.cubes import save_cube
from brainseg_torch.recipes.heads import Groups

SLAB_MM = 16  # EM is fitted to a cube, and the labels' loss is taken in a slab of that.
SAMPLE_MM = 3.0  # Between the voxels that the unmixing learns from.
STEPS_PER_EPOCH, LEARNING_RATE = 20, 0.02
SHARPNESS = 4
NUCLEI_EMPHASIS = 12  # The deep nuclei are small, and each has its own volume to get right.
# The groups that take turns, their look, and whether each has an atrophied twin. The network knows
# the two FreeSurfer heads by heart, so more of them would overrate it.
TURNS = (
    ("fine_t1", "usual", True),
    ("label_maps", "phantom", False),
    ("coarse_others", "usual", False),
    ("fine_t1", "recontrasted", False),
    ("label_maps", "usual", True),
    ("coarse_t1", "usual", True),
    ("label_maps", "phantom", False),
    ("freesurfer", "usual", True),
    ("fine_others", "usual", False),
    ("label_maps", "phantom", False),
    ("whole_t1", "recontrasted", False),
    ("coarse_others", "usual", False),
    ("fine_t1", "usual", True),
)


@dataclass(frozen=True)
class Case:
    """A cube after the initial fit with its `truth`, and a corrected `sample` ready to unmix."""

    scan: Scan
    truth: Tensor
    sample: Scan
    prior: Tensor
    anatomy: Tensor
    descriptors: Tensor
    pure: tuple[Tensor, Tensor]

    @classmethod
    @torch.no_grad()
    def load(cls, model: Segmenter, path: Path) -> "Case":
        method: Any = model.method
        scan, truth = (
            normalised(model, path).scan,
            safetensors.torch.load_file(path.with_suffix(".truth")),
        )
        fitted = method.fit_scan(scan, method.prior(scan), unlabelled=False)
        corrected = scan.corrected(fitted.fit.log_bias)
        sample = corrected.subsampled(SAMPLE_MM)
        assert scan.anatomy is not None
        return cls(
            scan,
            truth["fractions"].to(model.device),
            sample,
            pick(scan.on_grid(fitted.prior), sample.mask.shape),
            sample.on_grid(scan.anatomy),
            describe(scan, scan.subsampled(DESCRIBED_MM)),
            pure_levels(corrected, fitted.prior),
        )


def _counts(scan: Scan) -> Tensor:
    return scan.mask * (1 + NUCLEI_EMPHASIS * scan.on_grid(scan.tissue_prior[DEEP_GM]).sqrt())


class WeightTraining(pl.LightningModule):
    """Adam on one of a method's weights, under a loss that is given each step's serial number."""

    def __init__(self, weight: nn.Module, loss: Callable[[int], Tensor], steps: int) -> None:
        super().__init__()
        self.weight, self.loss, self.steps = weight, loss, steps

    def training_step(self, batch: Tensor) -> Tensor:
        self.log("loss", loss := self.loss(int(batch)), prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return with_linear_decay(torch.optim.Adam(self.parameters(), LEARNING_RATE), self.steps)


@dataclass(frozen=True)
class Losses:
    """Of an EM `method` on the cases, each of which is one cube or a pair of twins."""

    method: Any
    cases: Sequence[Sequence[Case]]

    def of_labels(self, serial: int) -> Tensor:
        twins = self.cases[serial % len(self.cases)]
        return self._labels(twins[serial // len(self.cases) % len(twins)], serial)

    def of_fractions(self, serial: int) -> Tensor:
        """The errors of the voxels, of the volumes and of twins' difference, over all `TURNS`."""
        first = serial * len(TURNS)
        some = (self.cases[(first + turn) % len(self.cases)] for turn in range(len(TURNS)))
        return torch.stack(list(map(self._fractions, some))).mean()

    def _labels(self, case: Case, serial: int) -> Tensor:
        scan = case.scan
        with torch.no_grad():
            logits = self.method.prior(scan)
        fitted = self.method.fit_scan(scan, logits, unlabelled=False)
        (x, y, z), planes = scan.mask.shape, max(round(SLAB_MM / scan.spacing_mm[1]), 4)
        start = serial * 37 % max(y - planes, 1)
        box = slice(0, x), slice(start, min(start + planes, y)), slice(0, z)
        posterior, truth = (
            self.method.label(fitted.crop(box)).posterior,
            case.truth[:, *box].float(),
        )
        # This follows Dice. Unless it were sharpened, a higher weight would gain by that alone.
        posterior = (SHARPNESS * (posterior + 1e-6).log()).softmax(0)
        mislabelled = (one_hot(most_probable(truth), len(truth)) * (1 - posterior)).sum(0)
        counts = _counts(scan.crop(box))
        return (counts * mislabelled).sum() / (counts.sum() + 1)

    def _fractions(self, twins: Sequence[Case]) -> Tensor:
        voxelwise, volumes = [], []
        for case in twins:
            sample, counts = case.sample, _counts(case.sample)
            weight = self.method.unmixing.weight.weight(case.anatomy, case.descriptors)
            truth = pick(case.truth, sample.mask.shape)
            errors = (unmixed_part(sample, case.prior, weight, case.pure) - truth) * sample.mask
            voxelwise.append((counts * errors.square().sum(0)).sum() / (counts.sum() + 1))
            volumes.append(errors.sum((1, 2, 3)) / (sample.mask.sum() + 1))
        missed = (volumes[0] - volumes[-1]).abs().sum()
        return (torch.stack(voxelwise) + torch.stack(volumes).abs().sum(1)).mean() + 3 * missed


def _twins(model: Segmenter, groups: Groups, serial: int, folder: Path) -> list[Case]:
    group, look, is_pair = TURNS[serial % len(TURNS)]
    source, cases = Random(serial).choice(groups[group]), []
    for atrophied in (False, True)[: 1 + is_pair]:
        if not (path := folder / f"{serial}_{atrophied:d}.safetensors").exists():
            save_cube(model, source, serial, path, look=look, atrophied=atrophied)
        cases.append(Case.load(model, path))
    return cases


def train_prior_weights(
    model: Segmenter, groups: Groups, cases: int, steps: tuple[int, int], loop: Loop
) -> None:
    """`steps` are those of the labels' weight, and of the unmixing's."""
    folder = loop.folder / "cubes"
    folder.mkdir(exist_ok=True)
    finder, model.pathology = model.pathology, None  # Every voxel of a cube has its truth.
    twins = [_twins(model, groups, serial, folder) for serial in range(cases)]
    method: Any = model.method
    losses = Losses(method, twins)
    parts = {"local_weight": losses.of_labels, "unmixing": losses.of_fractions}
    for (name, loss), count in zip(parts.items(), steps, strict=True):
        model.requires_grad_(False)
        weight = getattr(method, name).requires_grad_(True)
        loop.descend(name, WeightTraining(weight, loss, count), count, STEPS_PER_EPOCH)
    model.requires_grad_(True)
    model.pathology = finder
