"""Turn a cohort's subjects into examples, and their labels into an atlas."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.tables import Subject
from brainseg_torch.lightning.cohorts.atlas import probabilities_from, splat
from brainseg_torch.lightning.cohorts.examples import Example, load_example
from brainseg_torch.lightning.cohorts.subjects import (
    augmented,
    load_subject,
    mirrored,
)
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.recipe import Recipe
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.atlas import read_atlas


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


def prepare_examples(
    model: Segmenter,
    recipe: Recipe,
    subjects: Sequence[Subject],
    held_out: Sequence[Subject],
    loop: Loop,
) -> tuple[list[Path], list[Path]]:
    """Give the model its atlas, and return the training and the validation examples."""
    folder, copies = loop.folder / "examples", []
    folder.mkdir(parents=True, exist_ok=True)
    everyone = tqdm([*subjects, *held_out], "Preparing", disable=not loop.progress, leave=False)
    for number, subject in enumerate(everyone):
        count = 1 + recipe.options.augmented_copies * (number < len(subjects))
        copies.append([folder / f"{number}-{copy}.safetensors" for copy in range(count)])
        if not copies[-1][-1].exists():
            _prepare(model, subject, recipe, copies[-1])
    training, validation = copies[: len(subjects)], [paths[0] for paths in copies[len(subjects) :]]
    _build_atlas(model, training, validation)
    return [path for paths in training for path in paths], validation
