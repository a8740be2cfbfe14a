"""The recipe of the ribbon network and the standard surface."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import PositiveInt

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.nested import Settings
from brainseg_torch.io.tensors import save_bundled
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.settings import Builder
from brainseg_torch.recipes.corpus import Corpus
from brainseg_torch.recipes.fsaverage import build_fsaverage
from brainseg_torch.recipes.ribbon import ribbon_head, train_ribbon
from brainseg_torch.recipes.start import released_model


@dataclass(frozen=True, kw_only=True)
class SurfaceOptions:
    """The `surfaces` entry of a recipe's `bundled` section."""

    start: str
    ribbon_steps: PositiveInt


def train_surface_models(
    recipe: Settings, corpus: Corpus, out: Path, *, device: str, progress: bool
) -> None:
    sizes = Builder().build(SurfaceOptions, recipe["bundled"]["surfaces"], "bundled.surfaces.")[0]
    corpus.check()
    scans = [scan for scan, _ in corpus.freesurfer()]
    loop = loop_for(out, read_recipe(recipe).options, recipe, scans, find_device(device), progress)
    model = released_model(sizes.start, loop.folder)
    heads = [ribbon_head(model, *files) for files in corpus.ribbons()]
    ribbon, standard = train_ribbon(heads, sizes.ribbon_steps, loop), corpus.data / "fsaverage5"
    out.mkdir(parents=True, exist_ok=True)
    save_bundled(ribbon, "ribbon", out)
    fsaverage = build_fsaverage(model, ribbon, standard, [corpus.template(), *scans])
    save_bundled(fsaverage, "fsaverage", out)
