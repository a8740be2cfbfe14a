"""The training tasks for the measures: a lab's own lesion masks, and its own structures."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor
from tqdm import tqdm

from brainseg_torch.api import find_tissues, segment
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.nested import Settings
from brainseg_torch.io.images import read_image
from brainseg_torch.io.inputs import read_inputs, read_mask
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.lesions import Slices, lesion_example, train_detector
from brainseg_torch.lightning.measures.protocol import save_example, train_protocol
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.models.files import build_model, load_model
from brainseg_torch.models.segmenter import Segmenter

MOST_CLASSES = 150


def _truth_file(subject: Subject) -> Path:
    """The subject's manual labels. A lesion mask may be in the column `label` or `lesion`."""
    path = subject.label or subject.lesion
    if path is None:
        raise InputError(f"{subject.images[0]} has no entry in the column 'label'.")
    return path


def _bundled_with(**parts: Settings) -> Segmenter:
    bundled = load_model()
    model = build_model(bundled.settings | parts)
    model.load_state_dict(bundled.state_dict(), strict=False)
    return model


def _heads(
    model: Segmenter, subjects: Sequence[Subject], loop: Loop
) -> Iterator[tuple[Subject, Head]]:
    for subject in tqdm(subjects, "Preparing", disable=not loop.progress, leave=False):
        inputs = read_inputs(subject.images, subject.mask, series=subject.series)
        yield subject, find_tissues(inputs, model)


def _dice(found: Tensor, truth: Tensor) -> float:
    total = int(found.sum() + truth.sum())
    return 2 * int((found & truth).sum()) / total if total else 1.0


@dataclass(frozen=True, kw_only=True)
class LesionTask:
    """The `lesions` section of a recipe."""

    synthetic_fraction: NonNegativeFloat = 0.15

    def truth(self, subject: Subject) -> Tensor:
        scan = read_image(subject.images[0]).volume
        return read_mask(_truth_file(subject), scan, may_be_empty=True)

    def fit(
        self,
        subjects: Sequence[Subject],
        options: TrainingOptions,
        loop: Loop,
        device: torch.device,
    ) -> Segmenter:
        model, examples = load_model().to(device), []
        assert model.lesions is not None
        for subject, head in _heads(model, subjects, loop):
            with torch.no_grad():
                example = lesion_example(head, self.truth(subject).to(device))
            if example is None:
                raise InputError(f"{subject.images[0]} looks like neither a FLAIR nor a T1.")
            examples.append(example)
        data = Slices(examples, self.synthetic_fraction, options.seed)
        train_detector(model.lesions, data, loop, options.network_steps, options.learning_rate)
        return model

    def score(self, model: Segmenter, subject: Subject) -> dict[str, float]:
        result = segment(subject.images, mask=subject.mask, model=model, measure="lesions")
        found = read_image(subject.images[0]).grid.from_file(result.images["lesions"].cpu())
        return {"lesions": _dice(found > 0, self.truth(subject))}


@dataclass(frozen=True, kw_only=True)
class StructureTask:
    """The `structures` section of a recipe."""

    names: Mapping[PositiveInt, str] | None = None
    ignore: Sequence[int] = ()

    def truth(self, subject: Subject) -> Tensor:
        path = _truth_file(subject)
        labels = read_image(path).volume
        if not labels.same_grid(read_image(subject.images[0]).volume):
            raise InputError(f"{path} is on another grid than {subject.images[0]}.")
        numbers = labels.data[0].round()
        if (numbers - labels.data[0]).abs().max() > 0.01 or numbers.min() < 0 or not numbers.any():
            raise InputError(f"{path} is no label map: it must hold whole numbers from 0.")
        return numbers.int().masked_fill_(
            torch.isin(numbers, torch.tensor(self.ignore, dtype=torch.int32)), 0
        )

    def _settings(self, subjects: Sequence[Subject]) -> Settings:
        present = {
            n for each in subjects for n in self.truth(each).unique_consecutive().unique().tolist()
        }
        numbers, given = sorted(present - {0}), {int(n): v for n, v in (self.names or {}).items()}
        if not 0 < len(numbers) <= MOST_CLASSES:
            raise InputError(
                f"The label maps have {len(numbers)} classes, and 1 to {MOST_CLASSES} can be "
                "learned. List others under structures.ignore."
            )
        # A lookup table's columns are separated by spaces, so a name can have none.
        names = ["-".join(given.get(n, "").split()) or f"label_{n}" for n in numbers]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise SettingsError(f"structures.names gives '{twice[0]}' to more than one label.")
        return {"type": "protocol", "numbers": numbers, "names": names}

    def fit(
        self,
        subjects: Sequence[Subject],
        options: TrainingOptions,
        loop: Loop,
        device: torch.device,
    ) -> Segmenter:
        settings = self._settings(subjects)
        model, space = (
            _bundled_with(protocol=settings).to(device),
            SpatialNormalisation().to(device),
        )
        assert model.protocol is not None
        (folder := loop.folder / "examples").mkdir(exist_ok=True)
        paths = {each.name: folder / f"{n}.safetensors" for n, each in enumerate(subjects)}
        known = torch.tensor([0, *settings["numbers"]], dtype=torch.int32)
        for subject, head in _heads(
            model, [s for s in subjects if not paths[s.name].exists()], loop
        ):
            labels = torch.searchsorted(known, self.truth(subject)).to(device)
            with torch.no_grad():
                save_example(head, labels, space, paths[subject.name])
        train_protocol(
            model.protocol, list(paths.values()), loop, options.network_steps, options.seed
        )
        shutil.rmtree(folder)
        return model

    def score(self, model: Segmenter, subject: Subject) -> dict[str, float]:
        assert model.protocol is not None
        result = segment(subject.images, mask=subject.mask, model=model)
        found = read_image(subject.images[0]).grid.from_file(result.images["structures"].cpu())
        truth = self.truth(subject)
        either = (found > 0) | (truth > 0)
        found, truth = found[either], truth[either]
        scores = [_dice(found == n, truth == n) for n in truth.unique().tolist() if n]
        return {"structures": sum(scores) / len(scores)}
