"""Draw docs/measures.png: the demo's head with its tissues and each measure."""

from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.report.pictures import Cut
from brainseg_torch.simulation.demo_head import simulate_demo

SPACING_MM, LEVEL, HIGHER = 1.0, 0.52, 0.64


def tile(
    title: str, scan: torch.Tensor, level: float, overlay: Image.Image | None = None
) -> Image.Image:
    white = 1.1 * float(scan[scan > scan.mean()][::9].quantile(0.9))
    picture = Cut(2, level, (SPACING_MM,) * 3).grey(scan, 0, white).convert("RGBA")
    if overlay is not None:
        picture = Image.blend(picture, Image.alpha_composite(picture, overlay), 0.75)
    framed = Image.new("RGB", (360, 490))
    framed.paste(picture, ((360 - picture.width) // 2, (440 - picture.height) // 2 + 45))
    ImageDraw.Draw(framed).text((180, 24), title, "white", ImageFont.load_default(30), "mm")
    return framed


t1, truth = simulate_demo(SPACING_MM)
flair = simulate_demo(SPACING_MM, "FLAIR")[0]
seeds = np.zeros(t1.shape, bool)
seeds[[62, 115, 68, 112], [80, 135, 150, 70], int(HIGHER * t1.shape[2])] = True
spots = ndimage.gaussian_filter(
    1.0 * (ndimage.distance_transform_edt(~seeds) < 5) * (truth.dataobj == 3), 0.8
)
flair = nib.Nifti1Image((flair.dataobj * (1 + 0.8 * spots)).astype("f4"), flair.affine)
found, sick = bs.segment(t1, measure="mni,cortex"), bs.segment(flair, measure="lesions")
scan, (low, high) = (
    torch.from_numpy(t1.dataobj),
    (Cut(2, s, (SPACING_MM,) * 3) for s in (LEVEL, HIGHER)),
)
colours = {
    n: rgb
    for n, (_, rgb) in found.findings["cortex"].names["structures"].items()
    if n not in (2, 24, 41)
}
lesions = high.labels(sick.images["lesions"], outline=False, colours={1: (255, 40, 160)})
tiles = [
    tile("tissues", scan, LEVEL, low.labels(found.labels, outline=False)),
    tile(
        "structures",
        scan,
        LEVEL,
        low.labels(found.images["structures"], outline=False, colours=colours),
    ),
    tile("thickness", scan, HIGHER, high.heat(found.images["thickness"], 1, 4)),
    tile("standard space", found.images["mni/gm"][6:-7, 4:-5], 0.44),
    tile("lesions", torch.from_numpy(flair.dataobj), HIGHER, lesions),
]
strip = Image.fromarray(np.hstack(tiles))
strip.reduce(2).save(Path(__file__).parents[1] / "docs/measures.png", optimize=True)
