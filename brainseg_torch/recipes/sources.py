"""The brains that the bundled networks learn from."""

import csv
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS, as_tissue_prior
from brainseg_torch.core.morphology import dilate, erode
from brainseg_torch.core.scan import most_probable, one_hot
from brainseg_torch.core.tissues import CSF, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import STRAYS, sharpened_fractions
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.atlas import in_atlas_space
from brainseg_torch.preprocess.registration import register_linear
from brainseg_torch.simulation.brains import GUESTS, PART_OF, SHADES, SIDES, BrainMap, encode_brain

T2_LEVELS = (3.2, 1.3, 0.9)
VERMIS, BASAL_FOREBRAIN, CHIASM = (630, 631, 632), 92, 85


def from_head_map(path: Path, model: Segmenter) -> BrainMap:
    """A SynthSeg label map, placed in the model's atlas."""
    brain = encode_brain(read_image(path).volume.data[0], torch.eye(4))
    parts = torch.tensor(PART_OF)[brain.codes[::2, ::2, ::2].long() // (SHADES * SIDES)]
    grid = torch.diag(torch.tensor([2, 2, 2, 1], dtype=torch.float64))
    tissue_prior = Volume(as_tissue_prior(one_hot(parts, len(PARTS)).float()), grid).resampled(4)
    to_atlas = register_linear(tissue_prior, in_atlas_space(model.atlas.template.cpu()))
    return BrainMap(brain.codes, to_atlas, brain.swelling, brain.centres)


def read_cerebra(folder: Path) -> Volume:
    """The CerebrA atlas in FreeSurfer's numbers, with its cortex in regions. It has no WM."""
    atlas, table = read_image(folder / "cerebra_labels.mgz").volume, torch.zeros(256)
    left_of = {part.numbers[-1]: part.numbers[0] for part in PARTS.values()}
    # The table lists the right side's number for both sides of all but the cortex.
    same = {45: 47, BASAL_FOREBRAIN: 42, CHIASM: 60} | dict.fromkeys(VERMIS, 47)
    with (folder / "cerebra_labels.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            number = int(float(row["Mindboggle ID"]))
            number = same.get(number, number)
            is_left = row["hemisphere"] == "Left"
            table[int(row["CerebrA ID"])] = left_of.get(number, number) if is_left else number
    return atlas.with_data(table[atlas.data.long()])


def unit_mean(image: Tensor, inside: Tensor) -> Tensor:
    return image / image[inside].nanmean()


@torch.no_grad()
def from_cerebra(folder: Path, model: Segmenter) -> BrainMap:
    """The symmetric template with CerebrA's structures. The model labels what lies between them."""
    image, atlas = read_image(folder / "cerebra_T1.mgz").volume, read_cerebra(folder)
    found = model([image.to(model.device)])
    box, grid = found.prepared.box, image.crop(found.prepared.box)
    tissue = most_probable(found.estimate.posterior).cpu()
    mask, numbers = found.estimate.mask.cpu(), atlas.data[0][box].long()
    right = grid.points_mm()[0] > 0
    cortex, white = (torch.tensor(PARTS[key].numbers)[right.long()] for key in ("cortex", "wm"))
    in_cortex = numbers >= 1000
    rest = torch.where(tissue == WM, white, cortex).masked_fill(tissue == CSF, 24)
    rest = torch.where(dilate(in_cortex, 2) | (tissue == CSF), rest, white.where(tissue == WM, 24))
    deep = (numbers > 0) & ~in_cortex
    between = ~dilate((tissue == CSF) | ~mask | in_cortex, 1) & ~deep
    numbers = torch.where(deep, numbers, torch.where(between, white, rest)) * mask
    # The template is stored with its brightest values squeezed together.
    scans = [unit_mean(grid.data[0] ** power, mask) for power in (1.5, 2.5)]
    to_atlas = found.prepared.alignment.matrix.cpu() @ grid.affine.float()
    return encode_brain(numbers, to_atlas, scans)


def _as_t2(image: Tensor, levels: Tensor) -> Tensor:
    """A T1 whose tissues have the brightness of a T2, with its own texture."""
    curve = np.interp(image.numpy(), levels.tolist(), T2_LEVELS)
    return torch.from_numpy(curve).to(image)


@torch.no_grad()
def from_t1(
    model: Segmenter, t1: Path, flair: Path | None = None, lesions: Path | None = None
) -> BrainMap:
    """A real head as the model labels its T1. The FLAIR, on the same grid, learns those labels."""
    image = read_image(t1).volume.resampled(1).to(model.device)
    found = model([image])
    head, box = Head(model, [image], found, found.prepared.lesion), found.prepared.box
    numbers, mask = (
        sharpened_fractions(head.anatomy).numbers(head.labels).cpu(),
        found.estimate.mask.cpu(),
    )
    for stray, guest in (("plexus", "plexus"), ("hypointensity", "wm_lesion")):
        numbers[torch.isin(numbers, torch.tensor(STRAYS[stray].numbers))] = GUESTS[guest][1][0]
    numbers[torch.isin(numbers, torch.tensor(STRAYS["vessel"].numbers))] = 24
    if lesions is not None:
        numbers[read_image(lesions).volume.data[0][box] > 0] = GUESTS["wm_lesion"][1][0]
    corrected = head.corrected.data[0].cpu()
    scans = [corrected]
    if flair is None:
        levels = corrected.new_tensor(
            [corrected[head.labels.cpu() == k].median() for k in (1, 2, 3)]
        )
        scans.append(_as_t2(corrected, levels * torch.tensor([0.8, 1, 1.05])))
    else:  # Twice, because nothing else teaches what a real FLAIR looks like.
        values = read_image(flair).volume.data[0][box]
        scans += [values.masked_fill(erode(values <= 0, 2), torch.nan)] * 2
    to_atlas = found.prepared.alignment.matrix.cpu() @ head.corrected.affine.float()
    return encode_brain(numbers, to_atlas, [unit_mean(scan, mask) for scan in scans])
