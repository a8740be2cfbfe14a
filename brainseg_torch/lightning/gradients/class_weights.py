"""Learn EM's `ClassWeights` under a trained prior, on the scans and on degraded copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from brainseg_torch.core.contracts import Spatial
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import most_probable, one_hot
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.lightning.cohorts.artefacts import degraded
from brainseg_torch.lightning.cohorts.examples import Example, load_example
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.likelihoods.noise import noise_level
from brainseg_torch.nn.weights import ClassWeights, Evidence

MOST_SCANS, PLANES = 8, 12  # The scans that are kept in memory, and the planes that a step sees.
NOISE, BIAS = (0.05, 0.1), 0.4  # The range of noise levels, and the bias field, for `degraded`.
RATE, SHARPNESS = 0.04, 3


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
    sharp = (sharp / sharp.sum(0).clamp_min(1e-12)).flatten(1)
    truth = one_hot(labels, 1 + len(posterior))[1:].flatten(1)
    return -((2 * (sharp * truth).sum(1) + 500) / (sharp.sum(1) + truth.sum(1) + 500)).sum()


@torch.no_grad()
def _dice(weights: ClassWeights, spatial: Spatial | None, cases: Sequence[_Case]) -> Tensor:
    scores = []
    for case in cases:
        posterior = weights(case.evidence, spatial)
        labels = (most_probable(posterior) + 1) * case.evidence.scan.mask
        scores.append(dice(confusion_matrix(labels, case.labels, 1 + len(posterior)))[1:])
    return torch.stack(scores).nanmean(0)


def learn_weights(
    model: Segmenter, method: ExpectationMaximisation, paths: Sequence[Path], steps: int, seed: int
) -> None:
    """Optimise the weights for Dice with Adam.

    If any class then scores below the prior alone on the clean scans, the weights for clean scans
    are halved, at most twice, and then set to zero.
    """
    weights, rng = method.weights, torch.Generator().manual_seed(seed)
    assert weights is not None
    paths, clean, noisy = paths[:: -(-len(paths) // MOST_SCANS)], [], []
    for number, (path, noise) in enumerate(
        zip(paths, torch.linspace(*NOISE, len(paths)), strict=True)
    ):
        example = load_example(path, model.device)
        image = degraded(example.scan.image, example.scan.mask, float(noise), BIAS, rng)
        worse = replace(example, scan=replace(example.scan, image=image))
        clean.append(_case(model, method, example, number % 2))
        noisy.append(_case(model, method, worse, 1 - number % 2))
    weights.usual_noise_level.copy_(max(case.evidence.noise_level for case in clean))
    of_prior, cases = _dice(weights, method.spatial, clean), [*clean, *noisy]
    optimizer = torch.optim.Adam(weights.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, steps)
    for step in range(steps):
        case = cases[step % 2 * len(clean) + step // 2 % len(clean)]
        case = case.planes(int(torch.randint(max(len(case.labels) - PLANES, 1), (), generator=rng)))
        optimizer.zero_grad()
        with torch.enable_grad():
            loss = _loss(weights(case.evidence, method.spatial), case.labels)
            loss.backward(inputs=list(weights.parameters()))
        optimizer.step()
        schedule.step()
        weights.project()
    for factor in (0.5, 0.5, 0):
        if not (_dice(weights, method.spatial, clean) < of_prior).any():
            break
        weights.clean.data *= factor
