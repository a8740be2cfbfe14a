"""The recipe of the bundled files that build on a finished model: the methods' trees, and more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from nibabel.affines import from_matvec
from pydantic import PositiveInt
from tqdm import tqdm

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.nested import Settings
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import merge_prior_classes
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.tensors import save_bundled
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.cohorts.fitting import Fitting
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.files import (
    build_model,
    load_model,
    method_settings,
    save_method,
    with_shared_parts,
)
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder
from brainseg_torch.recipes.template import build_standard_space
from brainseg_torch.simulation.headmaps import HeadMap, encode_head, read_materials
from brainseg_torch.simulation.simulator import HeadSimulator


@dataclass(frozen=True, kw_only=True)
class BundledOptions:
    """The `bundled` section of a recipe. `template_by` is the config of a bundled model."""

    heads: PositiveInt
    template_by: str


@torch.no_grad()
def simulate_example(model: Segmenter, head: HeadMap, serial: int, path: Path) -> None:
    torch.manual_seed(serial)
    scan = HeadSimulator(10**9 + serial, tidy=serial % 4 == 0)(head, (160, 192, 160), 1)
    image = Volume(scan.image[None], torch.from_numpy(from_matvec(np.eye(3), np.zeros(3))))
    prepared = model.prepare([image.to(model.device)])
    noise = 0.01 * torch.rand(4, *scan.image.shape)
    labels = most_probable(merge_prior_classes(scan.fractions) + noise)[prepared.box]
    # Brain extraction gives the mask, so the trees learn only from voxels with a tissue.
    mask = prepared.scan.mask.cpu() & (labels > 0)
    Example(replace(prepared.scan, mask=mask, prior_fractions=None, anatomy=None), labels).save(
        path
    )


def simulated_examples(
    model: Segmenter, maps: Sequence[Path], count: int, folder: Path, *, progress: bool
) -> list[Path]:
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{serial}.safetensors" for serial in range(count)]
    for serial, path in enumerate(tqdm(paths, "Simulating", disable=not progress)):
        if not path.exists():
            simulate_example(
                model, encode_head(read_materials(maps[serial % len(maps)])), serial, path
            )
    return paths


def train_method(
    settings: Settings,
    default: Segmenter,
    paths: Sequence[Path],
    options: TrainingOptions,
    loop: Loop,
    out: Path,
) -> None:
    """Write what a method learns from examples, as an extension of the `default` model."""
    torch.manual_seed(options.seed)
    model = with_shared_parts(build_model(settings)).to(default.device)
    model.atlas = default.atlas
    Fitting(model, paths, [], options, loop).run()
    out.mkdir(parents=True, exist_ok=True)
    save_method(model, out)


def train_bundled(
    recipe: Settings, data: Path, headmaps: Path, out: Path, *, device: str, progress: bool
) -> None:
    """Write the forest, the MNI template and the demo's head, which is held out, into a folder."""
    options, where = read_recipe(recipe).options, find_device(device)
    sizes = Builder().build(BundledOptions, recipe["bundled"], "bundled.")[0]
    files = sorted(headmaps.glob("*.nii*"))
    if len(files) < 2:
        raise InputError(f"{headmaps} must hold the SynthSeg label maps. Pass --headmaps FOLDER.")
    (*maps, demo), settings = files, method_settings("forest")
    loop = loop_for(out, options, (recipe, settings), files, where, progress)
    default = load_model(config={"pathology": None}).to(where)
    paths = simulated_examples(
        default, maps, sizes.heads, loop.folder / "examples", progress=progress
    )
    train_method(settings, default, paths, options, loop, out)
    template = build_standard_space(load_model(config=sizes.template_by).to(where), data / "mni")
    save_bundled(template, "template", out)
    materials = encode_head(read_materials(demo)).materials().numpy()
    nib.save(nib.Nifti1Image(materials, np.eye(4)), out / "demo_head.nii.gz")
