"""Train a model on a labelled cohort, score it, and cross-validate it."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from brainseg_torch.api import segment_inputs
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.configs import read_config
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.checks import check_segments
from brainseg_torch.lightning.cohorts.fitting import Fitting, learn_voxel_size
from brainseg_torch.lightning.cohorts.labels import UNKNOWN, drawn_dice, on_scan, read_labels
from brainseg_torch.lightning.cohorts.people import people_among, warn_of_shared_people
from brainseg_torch.lightning.cohorts.preparation import (
    PreparedCohort,
    build_atlas,
    learn_contrasts,
    leave_out_undrawn_classes,
)
from brainseg_torch.lightning.cohorts.sources import (
    inputs_of,
    read_subjects,
    with_described_classes,
)
from brainseg_torch.lightning.cohorts.subjects import augmented
from brainseg_torch.lightning.data import check_labels
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.training import MeasureTrainer, measure_trainer
from brainseg_torch.lightning.recipe import Recipe, loop_for, read_recipe, untrained_model
from brainseg_torch.models.files import save_model
from brainseg_torch.models.segmenter import Segmenter

Scores = dict[str, dict[str, float]]
Config = str | Path | Mapping[str, Any]


def prepared_fitting(
    model: Segmenter,
    recipe: Recipe,
    subjects: Sequence[Subject],
    held_out: Sequence[Subject],
    loop: Loop,
) -> Fitting:
    """Prepare the examples, and give the model their atlas, voxel size and contrasts."""
    folder, copies = loop.folder / "examples", 1 + recipe.options.augmented_copies
    cohort = PreparedCohort(model, recipe, subjects, folder / "train", copies, augmented)
    cohort = cohort.without_wrong_mirroring(progress=loop.progress)
    scored = replace(cohort, subjects=held_out, folder=folder / "validation", copies=1)
    paths, validation = (each.paths(progress=loop.progress) for each in (cohort, scored))
    learn_contrasts(cohort)
    learn_voxel_size(model, paths)
    leave_out_undrawn_classes(paths)
    build_atlas(cohort, validation)
    return Fitting(model, paths, validation, cohort.recipe.options, loop)


@dataclass(frozen=True)
class TissueTrainer:
    """Trains a tissue model on the classes that its recipe names."""

    recipe: Recipe
    trust: bool = False

    def checked_cohort(self, table: str | Path, *, trains: bool = True) -> list[Subject]:
        subjects = read_subjects(table)
        # Build the model first, so that a wrong setting is reported before the slow reading.
        untrained_model(self.recipe, len(subjects[0].images), self.trust)
        check_labels(subjects, self.recipe, table, trains)
        return subjects

    def fit(
        self,
        subjects: Sequence[Subject],
        held_out: Sequence[Subject],
        out: Path,
        device: torch.device,
        progress: bool,
    ) -> Segmenter:
        recipe = self.recipe
        torch.manual_seed(recipe.options.seed)
        model = untrained_model(recipe, len(subjects[0].images), self.trust).to(device)
        files = [
            path for each in (*subjects, *held_out) for path in (*each.inputs(), each.label) if path
        ]
        loop = loop_for(out, recipe.options, (recipe, len(subjects)), files, device, progress)
        with FileLock(loop.folder / "lock"):  # `srun --ntasks=4` starts the same run four times.
            prepared_fitting(model, recipe, subjects, held_out, loop).run()
            if not all(weight.isfinite().all() for weight in model.parameters()):
                raise InputError(
                    f"Training diverged. Lower training.learning_rate. Logs: {loop.folder}"
                )
            shutil.rmtree(loop.folder / "examples")
        return model.eval()

    def score(self, model: Segmenter, subjects: Sequence[Subject]) -> Scores:
        scores = {}
        for subject in subjects:
            inputs, classes = inputs_of(subject), len(model.classes)
            first = inputs.images[0]
            found = first.grid.from_file(segment_inputs(inputs, model, 0).labels.cpu())
            truth = on_scan(read_labels(subject, self.recipe.numbering()), first.volume, subject)
            overlap = drawn_dice(found, truth.masked_fill(found > classes, UNKNOWN), classes)
            scores[subject.name] = dict(zip(model.classes, overlap.tolist(), strict=True))
        return scores


def _trainer(
    config: Config, cohort: str | Path, trust: bool = False
) -> TissueTrainer | MeasureTrainer:
    settings = read_config(config) if isinstance(config, str | Path) else config
    settings = with_described_classes(settings, cohort)
    return measure_trainer(settings) or TissueTrainer(read_recipe(settings), trust)


def train(
    config: Config,
    cohort: str | Path,
    out: str | Path,
    *,
    validation: str | Path | None = None,
    device: str = "auto",
    trust: bool = False,
    progress: bool = True,
) -> Segmenter:
    """Train a model and write it to `out`. The same call resumes an interrupted run.

    Args:
        config: A recipe: a YAML file, a shipped one's name such as "train_fine_tune", or a dict.
        cohort: A table with the columns `image` and `label`, or a folder with a `dataset.json`.
        out: The model file. Logs and checkpoints go into a folder beside it.
        validation: A table of other scans, whose Dice is logged.
        device: auto, cpu, cuda, cuda:N or mps.
        trust: Allow the recipe to import classes from outside this package.
        progress: Show progress bars.
    """
    trainer, out, where = _trainer(config, cohort, trust), Path(out), find_device(device)
    if out.suffix != ".safetensors" or out.is_dir():
        raise SettingsError(f"{out} must name a file that ends in .safetensors.")
    subjects = trainer.checked_cohort(cohort)
    held_out = trainer.checked_cohort(validation, trains=False) if validation else []
    check_segments([*subjects, *held_out])
    warn_of_shared_people(subjects, held_out)
    model = trainer.fit(subjects, held_out, out, where, progress)
    save_model(model, out)
    return model


def score(model: Segmenter, config: Config, cohort: str | Path) -> Scores:
    """Each subject's Dice per class, where it was drawn. A class that was not has NaN."""
    return _trainer(config, cohort).score(model, read_subjects(cohort))


def cross_validate(
    config: Config, cohort: Path, folds: int, out: Path, *, device: str, trust: bool, progress: bool
) -> Scores:
    """Score every person with a model that was trained without them. Logs go beside `out`."""
    trainer, where, scores = _trainer(config, cohort, trust), find_device(device), Scores()
    subjects = trainer.checked_cohort(cohort)
    check_segments(subjects)
    people = people_among(subjects)
    if folds > len(people):
        raise SettingsError(f"{cohort} has {len(people)} people, too few for {folds} folds.")
    for fold in range(folds):
        tested = [subject for scans in people[fold::folds] for subject in scans]
        rest = [subject for scans in people for subject in scans if subject not in tested]
        found = trainer.score(trainer.fit(rest, [], out, where, progress), tested)
        scores |= {f"fold {fold + 1}: {name}": each for name, each in found.items()}
    return scores
