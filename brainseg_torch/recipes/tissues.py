"""The recipe of the bundled models, which learn from label maps alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from nibabel.affines import from_matvec
from pydantic import PositiveInt
from tqdm import tqdm

from brainseg_torch.api import find_device
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import resize
from brainseg_torch.core.nested import Settings, merged
from brainseg_torch.core.scan import most_probable, one_hot
from brainseg_torch.core.tissues import merge_prior_classes
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.configs import read_config
from brainseg_torch.lightning.cohorts.atlas import build_template
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.cohorts.fitting import Fitting
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import FIRST_MODEL, build_model, method_settings, save_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.preprocess.atlas import TEMPLATE_SHAPE
from brainseg_torch.recipes.extraction import train_network
from brainseg_torch.simulation.headmaps import MATERIAL, HeadMap, encode_head, read_materials
from brainseg_torch.simulation.simulator import HeadSimulator, class_fractions


@dataclass(frozen=True, kw_only=True)
class BundledOptions:
    """The `bundled` section of a recipe."""

    localiser_steps: PositiveInt
    tissue_network_steps: PositiveInt
    heads: PositiveInt


def _centred(data: torch.Tensor, spacing_mm: float, centre: torch.Tensor) -> Volume:
    affine = from_matvec(spacing_mm * np.eye(3), -spacing_mm * centre.numpy())
    return Volume(data, torch.from_numpy(affine))


def _true_fractions(head: HeadMap) -> Volume:
    classes = most_probable(class_fractions(torch.eye(len(MATERIAL))))[head.materials().long()]
    return _centred(one_hot(classes, 6).float(), 1, head.centre).resampled(2.5)


def build_atlas(model: Segmenter, heads: Sequence[HeadMap]) -> None:
    """Average the heads. Half precision is ample, and halves the file."""
    template = build_template([_true_fractions(head) for head in heads])
    model.atlas.template.copy_(resize(template, TEMPLATE_SHAPE).half())
    model.atlas.probabilities.copy_(merge_prior_classes(template).half())


@torch.no_grad()
def _simulate(model: Segmenter, heads: Sequence[HeadMap], serial: int, path: Path) -> None:
    scan = HeadSimulator(10**9 + serial, tidy=serial % 2 == 0)(
        heads[serial % len(heads)], (160, 192, 160), 1
    )
    image = _centred(scan.image[None], 1, torch.zeros(3))
    prepared = model.prepare([image.to(model.device)])
    labels = most_probable(
        merge_prior_classes(scan.fractions) + 0.01 * torch.rand(4, *scan.image.shape)
    )
    labels = labels[prepared.box]
    # Brain extraction gives the mask, so the trees learn only from voxels with a tissue.
    mask = prepared.scan.mask.cpu() & (labels > 0)
    Example(replace(prepared.scan, mask=mask), labels).save(path)


def train_bundled(
    recipe: Settings, headmaps: Path, out: Path, *, device: str, progress: bool
) -> None:
    """Write both models and the demo's head into a folder. That head is held out."""
    options = read_recipe(recipe).options
    sizes = Builder().build(BundledOptions, recipe["bundled"], "bundled.")[0]
    files = sorted(headmaps.glob("*.nii*"))
    if len(files) < 2:
        raise InputError(f"{headmaps} must hold the SynthSeg label maps. Pass --headmaps FOLDER.")
    methods = {method: method_settings(method) for method in (FIRST_MODEL, "forest")}
    # The second recipe trains the structure network.
    methods[FIRST_MODEL] = merged(
        methods[FIRST_MODEL], read_config("boosting_trees") | {"structure_network": None}
    )
    loop = loop_for(out, options, (recipe, methods), files, find_device(device), progress)
    *heads, demo = (
        encode_head(read_materials(file))
        for file in tqdm(files, "Label maps", disable=not progress)
    )
    torch.manual_seed(options.seed)
    model = build_model(methods[FIRST_MODEL])
    extractor, seed = model.extractor, options.seed
    train_network(
        extractor.localiser, heads, loop, whole=True, steps=sizes.localiser_steps, seed=seed
    )
    train_network(
        extractor.tissue_network,
        heads,
        loop,
        whole=False,
        steps=sizes.tissue_network_steps,
        seed=seed,
    )
    extractor.half().float()
    build_atlas(model, heads)
    (loop.folder / "examples").mkdir(exist_ok=True)
    paths = [loop.folder / "examples" / f"{serial}.safetensors" for serial in range(sizes.heads)]
    for serial, path in enumerate(tqdm(paths, "Simulating", disable=not progress)):
        if not path.exists():
            torch.manual_seed(serial)
            _simulate(model, heads, serial, path)
    out.mkdir(parents=True, exist_ok=True)
    for method, settings in methods.items():
        trained = build_model(settings)
        trained.extractor, trained.atlas = model.extractor, model.atlas
        Fitting(trained, paths, [], options, replace(loop, folder=loop.folder / method)).run()
        save_model(trained, out / f"{method}.safetensors")
    nib.save(nib.Nifti1Image(demo.materials().numpy(), np.eye(4)), out / "demo_head.nii.gz")
