"""Learn EM's `ClassWeights` under a trained prior, on the scans and on degraded copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from brainseg_torch.core.contracts import Spatial
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import most_probable, one_hot
from brainseg_torch.lightning.cohorts.examples import Example, load_example
from brainseg_torch.lightning.cohorts.labels import UNKNOWN, drawn_dice
from brainseg_torch.lightning.gradients.descent import with_linear_decay
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.likelihoods.noise import noise_level
from brainseg_torch.nn.weights import ClassWeights, Evidence
from brainseg_torch.simulation.acquisition import Acquisition

MOST_SCANS, PLANES = 8, 12  # The scans that are kept in memory, and the planes that a step sees.
NOISE, BIAS = (0.05, 0.1), 0.4  # The range of noise levels, and the bias field, for `degraded`.
RATE, SHARPNESS = 0.04, 3


def degraded(image: Tensor, brain: Tensor, noise: float, bias: float, seed: int) -> Tensor:
    """An image (C, X, Y, Z) after the simulator's scanner. Its blank voxels stay blank.

    `noise` is a fraction of the brightest tissue's intensity. `bias` is the range of the field
    within the brain.
    """
    scanner, inside, channels = Acquisition(seed), brain.cpu(), []
    for channel in image.cpu():
        field = scanner.uneven_gain(inside.shape, 200 / max(inside.shape), 1)
        (low, high), values = field[inside].aminmax(), channel[inside].sort().values
        gain = (1 + bias * ((field - low) / (high - low) - 0.5)).clamp_min(0.2)
        sigma = noise * float(values[len(values) * 4 // 5])
        channels.append(scanner.noisy(channel * gain, sigma, sigma))
    return torch.stack(channels).to(image).where(image > image.min(), image)


@dataclass(frozen=True)
class _Case:
    evidence: Evidence
    labels: Tensor

    def planes(self, first: int) -> "_Case":
        whole, part = self.evidence, slice(first, first + PLANES)
        scan = replace(whole.scan, image=whole.scan.image[:, part], mask=whole.scan.mask[part])
        terms = whole.log_prior[:, part], whole.log_density[:, part]
        return _Case(Evidence(scan, *terms, whole.variance, whole.noise_level), self.labels[part])


@torch.no_grad()
def _case(model: Segmenter, method: ExpectationMaximisation, example: Example, side: int) -> _Case:
    """EM's terms in a slab of one hemisphere. It starts at the midline, so it holds every class."""
    whole = model.normalise(example.scan)
    middle, width = len(whole.mask) // 2, len(whole.mask) // 3
    start = middle - side * width
    box: Box = slice(start, start + width), slice(None), slice(None)
    part = whole.crop(box)
    logits = None if method.prior is None else method.prior(part)
    fitted = method.fit_scan(part, logits, unlabelled=method.unlabelled)
    return _Case(method.evidence(fitted, fitted.scan, noise_level(whole)), example.labels[box])


def _loss(posterior: Tensor, labels: Tensor) -> Tensor:
    """Soft Dice loss of a sharpened posterior, which approximates the Dice of its hard labels."""
    sharp = posterior**SHARPNESS
    sharp = (sharp / sharp.sum(0).clamp_min(1e-12) * (labels != UNKNOWN)).flatten(1)
    truth = one_hot(labels, 1 + len(posterior))[1:].flatten(1)
    return -((2 * (sharp * truth).sum(1) + 500) / (sharp.sum(1) + truth.sum(1) + 500)).sum()


@torch.no_grad()
def _dice(weights: ClassWeights, spatial: Spatial | None, cases: Sequence[_Case]) -> Tensor:
    scores = []
    for case in cases:
        posterior = weights(case.evidence, spatial)
        labels = (most_probable(posterior) + 1) * case.evidence.scan.mask
        scores.append(drawn_dice(labels, case.labels, len(posterior)))
    return torch.stack(scores).nanmean(0)


class _WeightTraining(pl.LightningModule):
    """Adam on a few planes of a clean case, and then of a noisy one."""

    def __init__(
        self, method: ExpectationMaximisation, cases: Sequence[Sequence[_Case]], seed: int
    ) -> None:
        super().__init__()
        assert method.weights is not None
        self.weights, self.spatial = method.weights, method.spatial
        self.cases, self.seed = cases, seed

    def training_step(self, batch: Tensor) -> Tensor:
        number, kind = divmod(int(batch), 2)
        case = self.cases[kind][number % len(self.cases[kind])]
        rng = torch.Generator().manual_seed(self.seed * 10**7 + int(batch))
        case = case.planes(int(torch.randint(max(len(case.labels) - PLANES, 1), (), generator=rng)))
        return _loss(self.weights(case.evidence, self.spatial), case.labels)

    def on_train_batch_end(self, *_: Any) -> None:
        self.weights.project()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.weights.parameters(), RATE)
        return with_linear_decay(optimizer, int(self.trainer.estimated_stepping_batches))


def learn_weights(
    model: Segmenter,
    method: ExpectationMaximisation,
    paths: Sequence[Path],
    loop: Loop,
    steps: int,
    seed: int,
) -> None:
    """Optimise the weights for Dice.

    If any class then scores below the prior alone on the clean scans, the weights for clean scans
    are halved, at most twice, and then set to zero.
    """
    weights = method.weights
    assert weights is not None
    paths, clean, noisy = paths[:: -(-len(paths) // MOST_SCANS)], [], []
    for number, noise in enumerate(torch.linspace(*NOISE, len(paths)).tolist()):
        example = load_example(paths[number], model.device)
        image = degraded(example.scan.image, example.scan.mask, noise, BIAS, seed * 100 + number)
        worse = replace(example, scan=replace(example.scan, image=image))
        clean.append(_case(model, method, example, number % 2))
        noisy.append(_case(model, method, worse, 1 - number % 2))
    weights.usual_noise_level.copy_(max(case.evidence.noise_level for case in clean))
    of_prior = _dice(weights, method.spatial, clean)
    alone = replace(loop, devices=1) if isinstance(loop.devices, int) else loop
    alone.descend("class_weights", _WeightTraining(method, (clean, noisy), seed), steps, steps)
    for factor in (0.5, 0.5, 0):
        if not (_dice(weights, method.spatial, clean) < of_prior).any():
            break
        weights.clean.data *= factor
