"""The default lesion detector's examples: patients, transplanted lesions, healthy heads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import Box, components
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.lesions import (
    LesionExample,
    Slices,
    as_example,
    lesion_example,
    train_detector,
)
from brainseg_torch.measures.contract import Head
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn import lesions as rows
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.self_training import Person
from brainseg_torch.recipes.sources import from_head_map
from brainseg_torch.recipes.synthetic_brains import BrainSynthesiser, tissue_labels, to_ras
from brainseg_torch.simulation.draws import Draws

SYNTHETIC_HEADS, HEALTHY_PER_SET = 6, 3


@dataclass(frozen=True)
class Visit:
    """A patient's example, and the box of the standard space that it covers."""

    example: LesionExample
    box: Box


def _example(
    model: Segmenter, images: Sequence[Volume], truth: Tensor | None, mask: Tensor | None = None
) -> tuple[LesionExample, Box]:
    images = [image.to(model.device) for image in images]
    found = model(images, None if mask is None else mask.to(model.device), aligned=True)
    truth = torch.zeros(images[0].shape, dtype=torch.bool) if truth is None else truth
    head = Head(model, images, found, found.prepared.lesion)
    example = lesion_example(head, truth.to(model.device))
    assert example is not None
    return example, found.prepared.box


@torch.no_grad()
def patient_visits(model: Segmenter, person: Person) -> list[Visit]:
    """With the T1 first and with the FLAIR first, since the first channel gives the anatomy."""
    assert person.lesions is not None
    t1, flair, truth = (read_image(p).volume for p in (person.t1, person.others[0], person.lesions))
    return [Visit(*_example(model, each, truth.data[0] > 0)) for each in ([t1, flair], [flair, t1])]


@torch.no_grad()
def healthy_examples(model: Segmenter, corpus: Corpus) -> list[LesionExample]:
    """Young people's T1 scans, and synthetic brains whose FLAIR has a rim at the ventricles."""
    scans = [p for name in ("ds002748", "ds000011") for p in corpus.t1_scans(name, HEALTHY_PER_SET)]
    examples = [_example(model, [read_image(scan).volume], None)[0] for scan in scans]
    for serial, path in enumerate(corpus.label_maps()[:SYNTHETIC_HEADS]):
        brain, synthesise = from_head_map(path, model), BrainSynthesiser(1000 + serial)
        images = [to_ras(brain, synthesise(brain, c, healthy=True)[None]) for c in ("FLAIR", "T1")]
        ordered = images[:: 1 if serial % 2 else -1]
        examples.append(_example(model, ordered, None, tissue_labels(brain) > 0)[0])
    return examples


class _Transplant(Draws):
    def __call__(self, visit: Visit, mask: Path) -> LesionExample:
        """Transplant another patient's lesion mask, with a random contrast for each lesion."""
        maps = visit.example.maps.movedim(3, 0).float()
        drawn = read_image(mask).volume.data[0][visit.box] > 0
        tissue = (maps[rows.VENTRICLES] < 0.5) & (maps[rows.FLAIR_RATIO] > -0.6)
        drawn &= tissue & (maps[rows.WHITE] + maps[rows.NUCLEI] + maps[rows.LOWER] > 0.2)
        pieces = components(drawn)
        strength = (0.3 * self._noise(int(pieces.max()) + 1)).exp()[pieces] * drawn
        strength *= 1 + 0.15 * self._smooth(drawn.shape, 1, 6)
        fraction, bright = gaussian_blur(
            torch.stack([drawn.float(), strength]), (self.rng.uniform(0.6, 0.9),) * 3
        )
        levels = self.rng.uniform(0.7, 1.4), self.rng.uniform(1.6, 2.8), -self.rng.uniform(0.3, 1.2)
        for row, level in zip((rows.FLAIR_RATIO, rows.FLAIR_SPREADS, rows.T1), levels, strict=True):
            maps[row] += level * bright - 0.6 * fraction * maps[row]
        return as_example(maps[:-1].clamp(-3, 4), visit.example.axes, maps[-1].maximum(drawn))


def train_default_detector(
    visits: Mapping[str, Sequence[Visit]],
    healthy: Sequence[LesionExample],
    masks: Sequence[Path],
    loop: Loop,
    steps: int,
) -> LesionDetector:
    """Half of the slices are the patients' as they are, and a third have lesions transplanted."""
    real = [visit for each in visits.values() for visit in each]
    # Light loads leave the most room for more lesions.
    hosts = sorted(real, key=lambda visit: float(visit.example.maps[..., -1].float().sum()))[:4]
    synthetic = [_Transplant(n)(hosts[n % len(hosts)], mask) for n, mask in enumerate(masks)]
    copies = -(-(len(synthetic) + len(healthy)) // len(real))
    examples = [*[visit.example for visit in real] * copies, *synthetic, *healthy]
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    detector = LesionDetector()
    train_detector(detector, Slices([examples[n] for n in order], 0.2, 0), loop, steps, 0.012)
    return detector.half().float()
