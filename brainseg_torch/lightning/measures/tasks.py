"""The training tasks for the measures: a lab's own lesion masks, and its own structures."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor
from tqdm import tqdm

from brainseg_torch.api import find_tissues, segment_inputs
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.nested import Settings
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.io.inputs import read_mask
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.checks import check_cohort, raise_problems
from brainseg_torch.lightning.cohorts.labels import UNKNOWN, label_file, on_scan
from brainseg_torch.lightning.cohorts.sources import inputs_of
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.lesions import Slices, lesion_example, train_detector
from brainseg_torch.lightning.measures.protocol import save_example, train_protocol
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.registry import resolve_measures
from brainseg_torch.models.files import build_model, load_model
from brainseg_torch.models.segmenter import Segmenter

MOST_CLASSES = 150


def _bundled_with(**parts: Settings) -> Segmenter:
    bundled = load_model()
    model = build_model(bundled.settings | parts)
    model.load_state_dict(bundled.state_dict(), strict=False)
    return model


def _heads(
    model: Segmenter, subjects: Sequence[Subject], loop: Loop
) -> Iterator[tuple[Subject, Head]]:
    for subject in tqdm(subjects, "Preparing", disable=not loop.progress, leave=False):
        yield subject, find_tissues(inputs_of(replace(subject, lesion=None)), model)


def _scan(subject: Subject) -> Volume:
    return inputs_of(replace(subject, mask=None, lesion=None)).images[0].volume


def _measured(model: Segmenter, subject: Subject, name: str, measure: str = "") -> Tensor:
    """One of the maps of the subject's result."""
    inputs = inputs_of(replace(subject, lesion=None))
    result = segment_inputs(inputs, model, 0, resolve_measures(measure, model))
    return inputs.images[0].grid.from_file(result.images[name].cpu())


def _dice(found: Tensor, truth: Tensor) -> float:
    total = int(found.sum() + truth.sum())
    return 2 * int((found & truth).sum()) / total if total else 1.0


@dataclass(frozen=True, kw_only=True)
class LesionTask:
    """The `lesions` section of a recipe."""

    synthetic_fraction: NonNegativeFloat = 0.15

    def truth(self, subject: Subject) -> Tensor:
        # The mask may be in the column `label` or `lesion`.
        path = subject.label or subject.lesion or label_file(subject)
        return read_mask(path, _scan(subject), may_be_empty=True)

    def check(self, subjects: Sequence[Subject], table: object) -> None:
        problems = []
        for subject in subjects:
            try:
                self.truth(subject)
            except InputError as error:
                problems.append(str(error))
        raise_problems(table, problems)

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
        train_detector(model.lesions, data, loop, options.steps(), options.learning_rate)
        return model

    def score(self, model: Segmenter, subject: Subject) -> dict[str, float]:
        found = _measured(model, subject, "lesions", "lesions")
        return {"lesions": _dice(found > 0, self.truth(subject))}


@dataclass(frozen=True, kw_only=True)
class StructureTask:
    """The `structures` section of a recipe."""

    names: Mapping[PositiveInt, str] | None = None
    ignore: Sequence[int] = ()
    undrawn: Sequence[int] = ()

    def _read(self, subject: Subject) -> Volume:
        labels = read_image(path := label_file(subject)).volume
        numbers = labels.data.round()
        if (numbers - labels.data).abs().max() > 0.01 or numbers.min() < 0:
            raise InputError(f"{path} is no label map: it must hold whole numbers from 0.")
        for values, number in ((self.ignore, 0), (self.undrawn, UNKNOWN)):
            if values:
                numbers.masked_fill_(torch.isin(numbers, torch.tensor(values)), number)
        if numbers.max() <= 0:
            raise InputError(f"{path} holds only background.")
        return labels.with_data(numbers.int())

    def truth(self, subject: Subject) -> Tensor:
        return on_scan(self._read(subject), _scan(subject), subject)

    def check(self, subjects: Sequence[Subject], table: object) -> None:
        names = {int(number): name for number, name in (self.names or {}).items()}
        check_cohort(subjects, table, self._read, names, needs_all=False)

    def _settings(self, subjects: Sequence[Subject]) -> Settings:
        present = {
            n
            for each in subjects
            for n in self._read(each).data.unique_consecutive().unique().tolist()
        }
        numbers, given = (
            sorted(present - {0, UNKNOWN}),
            {int(n): v for n, v in (self.names or {}).items()},
        )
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
            truth = self.truth(subject)
            labels = torch.searchsorted(known, truth).masked_fill_(truth == UNKNOWN, UNKNOWN)
            with torch.no_grad():
                save_example(head, labels.to(device), space, paths[subject.name])
        train_protocol(model.protocol, list(paths.values()), loop, options.steps(), options.seed)
        shutil.rmtree(folder)
        return model

    def score(self, model: Segmenter, subject: Subject) -> dict[str, float]:
        found, truth = _measured(model, subject, "structures"), self.truth(subject)
        either = ((found > 0) | (truth > 0)) & (truth != UNKNOWN)
        found, truth = found[either], truth[either]
        scores = [_dice(found == n, truth == n) for n in truth.unique().tolist() if n]
        return {"structures": sum(scores) / len(scores)}
