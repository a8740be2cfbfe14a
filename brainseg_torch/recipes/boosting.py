"""The recipe of the bundled boosting trees: simulated heads, and model-labelled real ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from pydantic import PositiveInt
from tqdm import tqdm

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.nested import Settings
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import load_model, method_settings
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.methods import simulated_examples, train_method

METHOD = "boosting-em"


@dataclass(frozen=True, kw_only=True)
class BoostingOptions:
    """The `bundled.boosting` section of a recipe. `people` are counted by set of the corpus."""

    simulated_heads: PositiveInt
    people: Mapping[str, PositiveInt]


@torch.no_grad()
def model_labelled_example(teacher: Segmenter, scan: Path) -> Example:
    prepared = teacher.prepare([read_image(scan).volume.to(teacher.device)])
    found = teacher.label(teacher.fit_initial(prepared)).estimate
    labels = (most_probable(found.posterior) + 1) * found.mask
    return Example(replace(prepared.scan, prior_fractions=None, anatomy=None), labels)


def train_boosting_trees(
    recipe: Settings, corpus: Corpus, out: Path, *, device: str, progress: bool
) -> None:
    """Write the method's file into a folder."""
    options, where = read_recipe(recipe).options, find_device(device)
    sizes = Builder().build(BoostingOptions, recipe["bundled"]["boosting"], "bundled.boosting.")[0]
    maps, settings, scans = corpus.label_maps(), method_settings(METHOD), []
    if not maps:
        raise InputError(f"{corpus.data / 'headmaps'} holds no label maps. Set BRAINSEG_DATA.")
    for name, count in sizes.people.items():
        if len(found := corpus.t1_scans(name)) < count:
            raise InputError(f"{corpus.train / name} lacks {count} T1 scans. Set BRAINSEG_CORPUS.")
        scans += found[:: len(found) // count][:count]
    loop = loop_for(out, options, (recipe, settings), [*maps, *scans], where, progress)
    changes = {"pathology": None, "registration": settings["registration"]}
    teacher, folder = load_model(config=changes).to(where), loop.folder / "examples"
    paths = simulated_examples(teacher, maps, sizes.simulated_heads, folder, progress=progress)
    real = [folder / f"real{number}.safetensors" for number in range(len(scans))]
    for scan, path in zip(scans, tqdm(real, "Labelling", disable=not progress), strict=True):
        if not path.exists():
            model_labelled_example(teacher, scan).save(path)
    train_method(settings, teacher, [*paths, *real], options, loop, out)
