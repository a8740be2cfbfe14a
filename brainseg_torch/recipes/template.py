"""The bundled MNI template: the template's maps, and CerebrA's cortical regions upon it."""

import csv
from pathlib import Path

import torch
from scipy import ndimage

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.mni.template import Template, in_brain_box, match, matched_maps
from brainseg_torch.models.segmenter import Segmenter

STEPS = 64  # The maps are rounded to so many, which makes their file small.
VERMIS, BASAL_FOREBRAIN, CHIASM = (630, 631, 632), 92, 85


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


def _maps(model: Segmenter, image: Volume) -> Volume:
    found = model([image.to(model.device)])
    return matched_maps(Head(model, [image], found, found.prepared.lesion)).to(torch.device("cpu"))


@torch.no_grad()
def build_standard_space(model: Segmenter, folder: Path) -> Template:
    """CerebrA lies on the symmetric template, so it is registered to the asymmetric one."""
    template = Template()
    image, symmetric = (
        read_image(folder / name).volume
        for name in ("icbm152_2009c_asym_brain.nii.gz", "cerebra_T1.mgz")
    )
    grid = in_brain_box(template.maps)
    template.maps.copy_(_maps(model, image).sample(grid.points_mm(), pad="zeros"))
    template.maps.mul_(STEPS).round_().div_(STEPS)
    other = _maps(model, symmetric.with_data(symmetric.data.square()))
    warp = match(grid, other, torch.ones(other.shape))
    points = warp.to_moving(in_brain_box(template.regions.float()))
    numbers = read_cerebra(folder).sample(points, mode="nearest")[0].long()
    nearest = ndimage.distance_transform_edt(
        numbers < 1000, return_distances=False, return_indices=True
    )
    template.regions[0] = numbers[tuple(torch.from_numpy(nearest))] % 1000
    return template
