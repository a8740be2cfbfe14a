"""The default lesion detector's examples: patients, transplanted lesions, healthy heads."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import Box, components
from brainseg_torch.io.atomic import replace_file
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
from brainseg_torch.recipes.labelling import Person
from brainseg_torch.simulation.draws import Draws
from brainseg_torch.simulation.healthy_flair import HealthyFlair

YOUNG_PEOPLE = {"ds002748": 9, "ds000011": 2}  # Every so many.
LEARNING_RATE = 0.005


@dataclass(frozen=True)
class Visit:
    """An example, and the box of its scan that it covers. A patient's scan is in standard space."""

    example: LesionExample
    box: Box

    @classmethod
    def of(cls, head: Head, truth: Tensor | None = None) -> "Visit":
        truth = torch.zeros(head.images[0].shape, dtype=torch.bool) if truth is None else truth
        example = lesion_example(head, truth.to(head.model.device))
        assert example is not None
        return cls(example, head.segmentation.prepared.box)


@torch.no_grad()
def _kept(path: Path, make: Callable[[], Visit]) -> Visit:
    """It is made once, and then read from its file."""
    if not path.exists():
        visit = make()
        box = torch.tensor([(part.start, part.stop) for part in visit.box])
        tensors = {"maps": visit.example.maps, "axes": torch.tensor(visit.example.axes), "box": box}
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, safetensors.torch.save(tensors))
    tensors = safetensors.torch.load_file(path)
    maps, (x, y, z) = tensors["maps"].movedim(3, 0), (slice(*e) for e in tensors["box"].tolist())
    return Visit(as_example(maps[:-1], tuple(tensors["axes"].tolist()), maps[-1]), (x, y, z))


def _head(model: Segmenter, *paths: Path) -> Head:
    images = [read_image(path).volume.to(model.device) for path in paths]
    found = model(images, aligned=True)
    return Head(model, images, found, found.prepared.lesion)


def _patient(model: Segmenter, person: Person, order: int) -> Visit:
    """With the T1 first or with the FLAIR first, since the first channel gives the anatomy."""
    assert person.lesions is not None
    head = _head(model, *(person.t1, person.others[0])[::order])
    return Visit.of(head, read_image(person.lesions).volume.data[0] > 0)


def _young(model: Segmenter, t1: Path, seed: int) -> Visit:
    """A healthy person's T1, with a FLAIR that is made from it."""
    head = _head(model, t1)
    maps = head.corrected.to(torch.device("cpu")), head.fractions.cpu(), head.anatomy.cpu()
    flair = HealthyFlair(seed)(*maps).to(model.device)
    both = head.corrected.with_data(torch.stack([head.corrected.data[0], flair]))
    vars(head)["corrected"] = both
    return Visit.of(head)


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
    released: Segmenter, corpus: Corpus, patients: Mapping[str, Person], loop: Loop, steps: int
) -> LesionDetector:
    """Fine-tune a released model's detector, on the anatomy as that model finds it.

    Half of the slices are the patients' as they are, and most others have lesions transplanted.
    The rest are young people. The spared sides of patients with gliomas would not do for those:
    they have lesions that nobody has marked.
    """

    def kept(name: str, make: Callable[..., Visit], *arguments: object) -> Visit:
        path = loop.folder / "lesion_examples" / f"{name}.safetensors"
        return _kept(path, partial(make, released, *arguments))

    real = [
        kept(f"{name}{order:+}", _patient, person, order)
        for name, person in patients.items()
        for order in (1, -1)
    ]
    young = [path for name, step in YOUNG_PEOPLE.items() for path in corpus.t1_scans(name, step)]
    healthy = [kept(f"young{seed}", _young, path, seed) for seed, path in enumerate(young)]
    # Light loads leave the most room for more lesions.
    hosts = sorted(real, key=lambda visit: float(visit.example.maps[..., -1].float().sum()))[:4]
    masks = corpus.lesion_masks()
    others = [_Transplant(n)(hosts[n % len(hosts)], mask) for n, mask in enumerate(masks)]
    others += [visit.example for visit in healthy]
    examples = [*[visit.example for visit in real] * -(-len(others) // len(real)), *others]
    order = torch.randperm(len(examples), generator=torch.Generator().manual_seed(0))
    assert released.lesions is not None
    detector, slices = copy.deepcopy(released.lesions), Slices([examples[n] for n in order], 0.2, 0)
    train_detector(detector, slices, loop, steps, LEARNING_RATE)
    # Halfway back to where it started, it misses fewer faint lesions.
    start = released.lesions.state_dict()
    detector.load_state_dict({n: (t + start[n]) / 2 for n, t in detector.state_dict().items()})
    return detector.half().float()
