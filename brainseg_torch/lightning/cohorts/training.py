"""Train a model on a labelled cohort, score it, and cross-validate it."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from tqdm import tqdm

from brainseg_torch.api import segment_inputs
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.io.configs import read_config
from brainseg_torch.io.inputs import read_inputs
from brainseg_torch.io.tables import Subject, read_cohort
from brainseg_torch.lightning.cohorts.fitting import Fitting
from brainseg_torch.lightning.cohorts.preparation import (
    PreparedCohort,
    build_atlas,
    has_one_sided_class,
)
from brainseg_torch.lightning.cohorts.subjects import check_cohort, read_labels
from brainseg_torch.lightning.data import CohortDataModule
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.measures.training import MeasureTrainer, measure_trainer
from brainseg_torch.lightning.recipe import Recipe, loop_for, read_recipe
from brainseg_torch.models.files import build_model, save_model, with_shared_parts
from brainseg_torch.models.segmenter import Segmenter

Scores = dict[str, dict[str, float]]
Config = str | Path | Mapping[str, Any]


def untrained_model(recipe: Recipe, channels: int, trust: bool) -> Segmenter:
    """The recipe's model, with the bundled networks and template."""
    torch.manual_seed(recipe.options.seed)
    return with_shared_parts(build_model(recipe.model | {"channels": channels}, trust=trust))


def _cohorts(
    model: Segmenter,
    recipe: Recipe,
    subjects: Sequence[Subject],
    held_out: Sequence[Subject],
    loop: Loop,
) -> tuple[PreparedCohort, PreparedCohort]:
    data = CohortDataModule(
        subjects,
        validation=held_out,
        classes=recipe.classes,
        background=recipe.background,
        augmented_copies=recipe.options.augmented_copies,
        mirror=recipe.options.mirror,
        seed=recipe.options.seed,
    )
    return data.examples(model, loop.folder / "examples")


def _paths(cohort: PreparedCohort, loop: Loop) -> list[Path]:
    shown = tqdm(range(len(cohort)), "Preparing", disable=not loop.progress, leave=False)
    return [cohort.path(index) for index in shown]


def prepare_examples(
    model: Segmenter,
    recipe: Recipe,
    subjects: Sequence[Subject],
    held_out: Sequence[Subject],
    loop: Loop,
) -> tuple[list[Path], list[Path]]:
    """Give the model its atlas, and return the training and the validation examples."""
    paths, validation = (_paths(c, loop) for c in _cohorts(model, recipe, subjects, held_out, loop))
    copies = len(paths) // len(subjects)
    build_atlas(model, [paths[n : n + copies] for n in range(0, len(paths), copies)], validation)
    return paths, validation


@dataclass(frozen=True)
class TissueTrainer:
    """Trains a tissue model on the classes that its recipe names."""

    recipe: Recipe
    trust: bool = False

    def checked_cohort(self, table: str | Path) -> list[Subject]:
        subjects = read_cohort(Path(table))
        # Build the model first, so that a wrong setting is reported before the slow reading.
        untrained_model(self.recipe, len(subjects[0].images), self.trust)
        check_cohort(subjects, self.recipe, table)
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
        model = untrained_model(recipe, len(subjects[0].images), self.trust).to(device)
        files = [
            path for each in (*subjects, *held_out) for path in (*each.inputs(), each.label) if path
        ]
        loop = loop_for(out, recipe.options, (recipe, len(subjects)), files, device, progress)
        with FileLock(loop.folder / "lock"):  # `srun --ntasks=4` starts the same run four times.
            originals = _cohorts(model, recipe, subjects, [], loop)[0].originals()
            if recipe.options.mirror and has_one_sided_class(_paths(originals, loop)):
                recipe = replace(recipe, options=replace(recipe.options, mirror=False))
            paths, validation = prepare_examples(model, recipe, subjects, held_out, loop)
            Fitting(model, paths, validation, recipe.options, loop).run()
            if not all(weight.isfinite().all() for weight in model.parameters()):
                raise InputError(
                    f"Training diverged. Lower training.learning_rate. Logs: {loop.folder}"
                )
            shutil.rmtree(loop.folder / "examples")
        return model.eval()

    def score(self, model: Segmenter, subjects: Sequence[Subject]) -> Scores:
        scores = {}
        for subject in subjects:
            inputs = read_inputs(
                subject.images, subject.mask, subject.lesion, series=subject.series
            )
            found = inputs.images[0].grid.from_file(segment_inputs(inputs, model, 0).labels.cpu())
            truth, classes = read_labels(subject, self.recipe).data[0], len(model.classes)
            scored = found <= classes  # Not the lesion.
            overlap = dice(confusion_matrix(found[scored], truth[scored], 1 + classes))[1:]
            scores[subject.name] = dict(
                zip(model.classes, overlap.nan_to_num(1).tolist(), strict=True)
            )
        return scores


def _trainer(config: Config, trust: bool = False) -> TissueTrainer | MeasureTrainer:
    settings = read_config(config) if isinstance(config, str | Path) else config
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
        config: A recipe: a YAML file, a shipped one's name such as "train_best", or a dict.
        cohort: A table with the columns `image` and `label`.
        out: The model file. Logs and checkpoints go into a folder beside it.
        validation: A table of other scans, whose Dice is logged.
        device: auto, cpu, cuda, cuda:N or mps.
        trust: Allow the recipe to import classes from outside this package.
        progress: Show progress bars.
    """
    trainer, out, where = _trainer(config, trust), Path(out), find_device(device)
    if out.suffix != ".safetensors" or out.is_dir():
        raise SettingsError(f"{out} must name a file that ends in .safetensors.")
    subjects = trainer.checked_cohort(cohort)
    held_out = trainer.checked_cohort(validation) if validation else []
    model = trainer.fit(subjects, held_out, out, where, progress)
    save_model(model, out)
    return model


def score(model: Segmenter, config: Config, cohort: str | Path) -> Scores:
    """Each subject's Dice per class."""
    return _trainer(config).score(model, read_cohort(Path(cohort)))


def cross_validate(
    config: Config, cohort: Path, folds: int, out: Path, *, device: str, trust: bool, progress: bool
) -> Scores:
    """Score every subject with a model that was trained without it. Logs go beside `out`."""
    trainer, where, scores = _trainer(config, trust), find_device(device), Scores()
    subjects = trainer.checked_cohort(cohort)
    scans = list(dict.fromkeys(subject.images[0].resolve() for subject in subjects))
    if folds > len(scans):
        raise SettingsError(f"{cohort} has {len(scans)} scans, too few for {folds} folds.")
    for fold in range(folds):  # A scan that is listed twice is never both trained on and tested.
        tested = [s for s in subjects if s.images[0].resolve() in scans[fold::folds]]
        rest = [subject for subject in subjects if subject not in tested]
        found = trainer.score(trainer.fit(rest, [], out, where, progress), tested)
        scores |= {f"fold {fold + 1}: {name}": each for name, each in found.items()}
    return scores
