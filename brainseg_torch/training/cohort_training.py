"""Train a model on a labelled cohort, score it, and cross-validate it."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from brainseg_torch.api import find_device, segment
from brainseg_torch.errors import InputError, SettingsError
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.io.images import read_image
from brainseg_torch.io.models import build_model, load_model, save_model
from brainseg_torch.io.tables import Subject, read_cohort
from brainseg_torch.pipeline import Segmenter
from brainseg_torch.preprocess.atlas import read_atlas
from brainseg_torch.training.atlas_building import probabilities_from, splat
from brainseg_torch.training.cohort import (
    augmented,
    check_cohort,
    load_subject,
    mirrored,
    read_labels,
)
from brainseg_torch.training.examples import Example, load_example
from brainseg_torch.training.fitting import fit_method
from brainseg_torch.training.recipe import Recipe, loop_for, read_recipe
from brainseg_torch.volume import Volume

Scores = dict[str, dict[str, float]]
Config = str | Path | Mapping[str, Any]


def _untrained(recipe: Recipe, channels: int, trust: bool) -> Segmenter:
    """The recipe's model, with the bundled brain finder and template."""
    torch.manual_seed(recipe.options.seed)
    model, bundled = build_model(recipe.model | {"channels": channels}, trust=trust), load_model()
    model.finder, model.atlas.template = bundled.finder, bundled.atlas.template
    return model


@torch.no_grad()
def _prepare(model: Segmenter, subject: Subject, recipe: Recipe, paths: Sequence[Path]) -> None:
    """Save the subject as an example under the first path, and augmented under the others."""
    original = load_subject(subject, recipe)
    for copy, path in enumerate(paths):
        torch.manual_seed(recipe.options.seed * 1000 + copy + sum(subject.name.encode()))
        loaded = augmented(original) if copy else original
        loaded = mirrored(loaded) if copy % 2 and recipe.options.mirror else loaded
        found = {
            name: Volume(image.data.to(model.device), torch.from_numpy(image.affine))
            for name, image in loaded.get_images_dict(intensity_only=False).items()
        }
        masks = (found[name].data[0] > 0 if name in found else None for name in ("mask", "lesion"))
        try:
            prepared = model.prepare([found[f"image{c}"] for c in range(model.channels)], *masks)
        except InputError as error:
            raise InputError(f"{subject.images[0]} {error}") from None
        Example(prepared.scan, found["label"].data[0][prepared.box]).save(path)


def _counts(path: Path) -> torch.Tensor:
    example = load_example(path)
    return splat(example.one_hot(), example.scan.position)


def _give_atlas(paths: Sequence[Path], probabilities: torch.Tensor) -> None:
    for path in paths:
        example = load_example(path)
        atlas = read_atlas(probabilities, example.scan.position)
        Example(replace(example.scan, atlas=atlas), example.labels).save(path)


def _build_atlas(
    model: Segmenter, copies: Sequence[Sequence[Path]], validation: Sequence[Path]
) -> None:
    """Each training scan gets the atlas of the others, or the trees would trust it too much."""
    counts = sum((_counts(path) for paths in copies for path in paths), torch.zeros(()))
    model.atlas.probabilities.copy_(probabilities_from(counts, len(copies)).half())
    _give_atlas(validation, model.atlas.probabilities.cpu())
    for paths in copies:
        others = counts - sum(map(_counts, paths)) if len(copies) > 1 else counts
        _give_atlas(paths, probabilities_from(others, max(len(copies) - 1, 1)))


def _fit(
    recipe: Recipe,
    subjects: Sequence[Subject],
    held_out: Sequence[Subject],
    out: Path,
    device: torch.device,
    trust: bool,
    progress: bool,
) -> Segmenter:
    model = _untrained(recipe, len(subjects[0].images), trust).to(device)
    everyone = [*subjects, *held_out]
    files = [path for each in everyone for path in (*each.inputs(), each.label) if path]
    loop = loop_for(out, recipe.options, (recipe, len(subjects)), files, device, progress)
    folder = loop.folder / "examples"
    folder.mkdir(exist_ok=True)
    copies = []
    for number, subject in enumerate(
        tqdm(everyone, "Preparing", disable=not progress, leave=False)
    ):
        count = 1 + recipe.options.augmented_copies * (number < len(subjects))
        copies.append([folder / f"{number}-{copy}.safetensors" for copy in range(count)])
        if not copies[-1][-1].exists():
            _prepare(model, subject, recipe, copies[-1])
    training, validation = copies[: len(subjects)], [paths[0] for paths in copies[len(subjects) :]]
    _build_atlas(model, training, validation)
    fit_method(
        model, [path for paths in training for path in paths], validation, recipe.options, loop
    )
    if not all(weight.isfinite().all() for weight in model.parameters()):
        raise InputError(f"Training diverged. Lower training.learning_rate. Logs: {loop.folder}")
    shutil.rmtree(folder)
    return model.eval()


def _checked_cohort(table: str | Path, recipe: Recipe, trust: bool) -> list[Subject]:
    subjects = read_cohort(Path(table))
    _untrained(recipe, len(subjects[0].images), trust)  # A wrong setting shows before the reading.
    check_cohort(subjects, recipe, table)
    return subjects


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
        device: auto, cpu, cuda or cuda:N.
        trust: Allow the recipe to import classes from outside this package.
        progress: Show progress bars.
    """
    recipe, out, where = read_recipe(config), Path(out), find_device(device)
    if out.suffix != ".safetensors" or out.is_dir():
        raise SettingsError(f"{out} must name a file that ends in .safetensors.")
    subjects = _checked_cohort(cohort, recipe, trust)
    held_out = _checked_cohort(validation, recipe, trust) if validation else []
    model = _fit(recipe, subjects, held_out, out, where, trust, progress)
    save_model(model, out)
    return model


def _score(model: Segmenter, recipe: Recipe, subjects: Sequence[Subject]) -> Scores:
    scores = {}
    for subject in subjects:
        result = segment(subject.images, mask=subject.mask, lesion=subject.lesion, model=model)
        found = read_image(subject.images[0]).grid.from_file(result.labels.cpu())
        truth, classes = read_labels(subject, recipe).data[0], len(model.classes)
        scored = found <= classes  # Not the lesion.
        overlap = dice(confusion_matrix(found[scored], truth[scored], 1 + classes))[1:]
        scores[subject.name] = dict(zip(model.classes, overlap.nan_to_num(1).tolist(), strict=True))
    return scores


def score(model: Segmenter, config: Config, cohort: str | Path) -> Scores:
    """Each subject's Dice per class."""
    return _score(model, read_recipe(config), read_cohort(Path(cohort)))


def cross_validate(
    config: Config, cohort: Path, folds: int, out: Path, *, device: str, trust: bool, progress: bool
) -> Scores:
    """Score every subject with a model that was trained without it. Logs go beside `out`."""
    recipe, where, scores = read_recipe(config), find_device(device), Scores()
    subjects = _checked_cohort(cohort, recipe, trust)
    scans = list(dict.fromkeys(subject.images[0].resolve() for subject in subjects))
    if folds > len(scans):
        raise SettingsError(f"{cohort} has {len(scans)} scans, too few for {folds} folds.")
    for fold in range(folds):  # A scan that is listed twice stays on one side.
        tested = [s for s in subjects if s.images[0].resolve() in scans[fold::folds]]
        rest = [subject for subject in subjects if subject not in tested]
        found = _score(_fit(recipe, rest, [], out, where, trust, progress), recipe, tested)
        scores |= {f"fold {fold + 1}: {name}": each for name, each in found.items()}
    return scores
