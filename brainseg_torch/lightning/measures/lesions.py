"""Train the lesion detector on slices of its input maps, with synthetic lesions added."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset

from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.lesions.measure import evidence_of, find_contrasts
from brainseg_torch.nn import lesions as rows
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.simulation.draws import Draws

SIDE, BATCH, STEPS_PER_EPOCH = 48, 24, 100
FLAIR_ROWS, T1_ROWS = [rows.FLAIR_RATIO, rows.FLAIR_SPREADS], [rows.T1]
OUTSHINING = 1.8  # In `FLAIR_SPREADS`: brighter than any healthy grey matter.
MISTAKEN_ROWS = [rows.CORTEX] * 4 + [rows.NUCLEI, rows.VENTRICLES, rows.VENTRICLES]


@dataclass(frozen=True)
class LesionExample:
    """The detector's input maps with the true lesions as a last row (X, Y, Z, ROWS + 1).

    Slices are cut across one of `axes`, around one of `centres`: voxels (N, 3) of the brain, of
    bright tissue that is no lesion, and of lesions.
    """

    maps: Tensor
    axes: tuple[int, ...]
    centres: tuple[Tensor, ...]


def as_example(evidence: Tensor, axes: tuple[int, ...], truth: Tensor) -> LesionExample:
    brain = evidence[rows.HAS_FLAIR] + evidence[rows.HAS_T1] > 0.5
    bright = (evidence[rows.FLAIR_SPREADS] > 1.2) & (truth < 0.1)
    regions = brain, bright, truth > 0.5
    centres = tuple(region.nonzero()[::5].cpu() for region in regions if region.any())
    maps = torch.cat([evidence, truth[None]]).half().movedim(0, 3).contiguous().cpu()
    return LesionExample(maps, axes, centres)


def lesion_example(head: Head, lesions: Tensor) -> LesionExample | None:
    """From a head and its true lesions on the scan's grid. None if it has no FLAIR and no T1."""
    contrasts = find_contrasts(head)
    if contrasts.shown is None:
        return None
    evidence, axes = evidence_of(head, contrasts)
    truth = lesions[head.segmentation.prepared.box].to(evidence)
    return as_example(evidence, axes, resize(truth, evidence.shape[1:]))


class _SliceDraws(Draws):
    def __call__(self, example: LesionExample, synthetic_fraction: float) -> Tensor:
        """An augmented slice (ROWS + 1, SIDE, SIDE)."""
        maps = self._cut(example)
        if self._chance(synthetic_fraction):
            self._synthesise(maps)
        if self._chance(0.3):
            maps[: rows.HAS_FLAIR] = gaussian_blur(
                maps[: rows.HAS_FLAIR, None], (0, *[self.rng.uniform(0.4, 0.9)] * 2)
            )[:, 0]
        for channel, present in ((FLAIR_ROWS, rows.HAS_FLAIR), (T1_ROWS, rows.HAS_T1)):
            noise = self._noise(SIDE, SIDE) * self.rng.uniform(0, 0.4) ** 2
            noise += 0.08 * self._smooth((1, SIDE, SIDE), 1, 40)[0]
            gains = (0.15 * self._noise(1, 1, 1) + 0.1 * self._noise(len(channel), 1, 1)).exp()
            maps[channel] = (maps[channel] * gains + noise) * maps[present]
        if maps[rows.HAS_FLAIR].any() and maps[rows.HAS_T1].any():
            if self._chance(0.35):
                maps[[*T1_ROWS, rows.HAS_T1]] = 0
            elif self._chance(0.15):
                maps[[*FLAIR_ROWS, rows.HAS_FLAIR]] = 0
        maps = maps.flip([axis for axis in (1, 2) if self._chance(0.5)])
        return maps.transpose(1, 2) if self._chance(0.5) else maps

    def _cut(self, example: LesionExample) -> Tensor:
        """A slice, or in a scan with thin slices sometimes the mean of several."""
        rng = self.rng
        among = example.centres[min(int(rng.integers(4)), len(example.centres) - 1)]
        centre, axis = among[rng.integers(len(among))].tolist(), int(rng.choice(example.axes))
        depth = int(rng.integers(2, 8)) if len(example.axes) > 1 and self._chance(0.35) else 1
        box = []
        for each, (middle, size) in enumerate(zip(centre, example.maps.shape, strict=False)):
            width = depth if each == axis else SIDE
            start = middle - width // 2 + (each != axis) * int(rng.integers(-16, 17))
            start = max(min(start, size - width), 0)
            box.append(slice(start, start + width))
        maps = example.maps[tuple(box)].float().mean(axis).movedim(2, 0)
        if depth > 1:  # A lesion is labelled even where it fills only part of a thick slice.
            maps[-1] = (3 * maps[-1] - 0.6).clamp(0, 1)
        return functional.pad(maps, (0, SIDE - maps.shape[2], 0, SIDE - maps.shape[1]))

    def _synthesise(self, maps: Tensor) -> None:
        """Add round, long and confluent lesions to the white matter."""
        rng, shape = self.rng, (1, SIDE, SIDE)
        axis = torch.arange(SIDE).float()
        field = torch.full((SIDE, SIDE), -9.0)
        for _ in range(rng.integers(1, 5)):
            offset = torch.stack(
                torch.meshgrid(*(axis - c for c in rng.uniform(0, SIDE, 2)), indexing="ij")
            )
            distance = torch.tensordot(torch.eye(2) + 0.25 * self._noise(2, 2), offset, 1).norm(
                dim=0
            )
            field = field.maximum(1.3 * float(rng.lognormal(0.7, 0.65)) - distance)
        field += 0.5 * self._smooth(shape, 1, 5)[0]
        white = (3 * maps[rows.WHITE] - 1).clamp(0, 1) * (maps[rows.T1] > -0.8)
        fraction = (field * rng.uniform(1.2, 4)).sigmoid() * white
        strength = rng.uniform(0.8, 2.2) * (1 + 0.12 * self._smooth(shape, 1, 6)[0])
        wanted = (
            strength * rng.uniform(0.65, 1.1),
            strength * rng.uniform(1.3, 2.2),
            -rng.uniform(0.1, 1.8) + 0 * strength,
        )
        for row, present, level in zip(
            (*FLAIR_ROWS, *T1_ROWS), (rows.HAS_FLAIR,) * 2 + (rows.HAS_T1,), wanted, strict=True
        ):
            maps[row] += fraction * maps[present] * (level.clamp_max(4) - 0.6 * maps[row])
        maps[-1] = maps[-1].maximum((4 * fraction - 1.3).clamp(0, 1))
        if wanted[1].mean() > OUTSHINING and maps[rows.HAS_FLAIR].any() and self._chance(0.6):
            # The structure network often mistakes a lesion for grey matter, or for CSF as in a T2.
            taken = (rng.uniform(0.7, 1.4) * gaussian_blur(fraction[None], (0, 1, 1))[0]).clamp_max(
                1
            )
            maps[int(rng.choice(MISTAKEN_ROWS))] += taken * maps[rows.WHITE]
            maps[rows.WHITE] *= 1 - taken


class Slices(Dataset[Tensor]):
    """Item `i` is always the same slice. An example that is listed twice counts double."""

    def __init__(
        self, examples: Sequence[LesionExample], synthetic_fraction: float, seed: int
    ) -> None:
        self.examples, self.synthetic_fraction, self.seed = examples, synthetic_fraction, seed

    def __getitem__(self, index: int) -> Tensor:
        draw = _SliceDraws(self.seed * 10**8 + index)
        return draw(self.examples[index % len(self.examples)], self.synthetic_fraction)


class LesionTraining(pl.LightningModule):
    """Cross-entropy plus soft Dice over the batch."""

    def __init__(self, detector: LesionDetector, *, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.detector, self.steps, self.learning_rate = detector, steps, learning_rate

    def training_step(self, batch: Tensor) -> Tensor:
        logits, truth = self.detector.logits(batch[:, :-1]).float(), batch[:, -1]
        found = logits.sigmoid()
        misses = (found - truth).square().sum() / (found.square().sum() + truth.square().sum() + 10)
        loss = misses + 5 * functional.binary_cross_entropy_with_logits(logits, truth)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), self.learning_rate, self.steps)


def train_detector(
    detector: LesionDetector, data: Slices, loop: Loop, steps: int, learning_rate: float
) -> None:
    module = LesionTraining(detector, steps=steps, learning_rate=learning_rate)
    options = loop.for_patches(BATCH, mixed=False)
    loop.descend("lesions", module, steps, STEPS_PER_EPOCH, data=data, **options)
