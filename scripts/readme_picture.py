"""Draw docs/measures.png: the demo's head with its tissues and each measure."""

from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.measures.contract import Colour
from brainseg_torch.report.colours import colour
from brainseg_torch.report.figures import HEAT
from brainseg_torch.simulation.demo_head import simulate_demo

LEVEL, HIGHER = 0.52, 0.64  # Of the axial slices.
WIDE, HIGH, OPACITY = 360, 490, 0.75


def plane(volume: torch.Tensor | np.ndarray, level: float) -> np.ndarray:
    return np.asarray(volume)[:, :, int(level * volume.shape[2])].T[::-1]


def tile(
    title: str,
    scan: torch.Tensor | np.ndarray,
    level: float,
    labels: torch.Tensor | None = None,
    colours: Mapping[int, Colour] | None = None,
) -> Image.Image:
    grey = plane(scan, level)
    pixels = np.dstack([255 * (grey / (1.1 * np.quantile(grey[grey > grey.mean()], 0.9)))] * 3)
    pixels = pixels.clip(0, 255)
    for number, rgb in (colours or {}).items():
        where = plane(labels, level) == number
        pixels[where] += OPACITY * (np.array(rgb) - pixels[where])
    picture = Image.fromarray(pixels.astype(np.uint8).repeat(2, 0).repeat(2, 1))
    framed = Image.new("RGB", (WIDE, HIGH))
    framed.paste(picture, ((WIDE - picture.width) // 2, (HIGH + 40 - picture.height) // 2))
    ImageDraw.Draw(framed).text((WIDE // 2, 24), title, "white", ImageFont.load_default(30), "mm")
    return framed


t1, truth = simulate_demo(1.0)
flair = simulate_demo(1.0, "FLAIR")[0]
level, seeds = int(HIGHER * t1.shape[2]), np.zeros(t1.shape, bool)
depth = ndimage.distance_transform_edt(truth.dataobj == 3)[:, :, level]
seeds[:, :, level] = (depth == ndimage.maximum_filter(depth, 35)) & (depth > 4)
spots = ndimage.gaussian_filter(1.0 * (ndimage.distance_transform_edt(~seeds) < 4), 0.8)
flair = nib.Nifti1Image((flair.dataobj * (1 + 0.6 * spots)).astype("f4"), flair.affine)
found, sick = bs.segment(t1, measure="mni,cortex"), bs.segment(flair, measure="lesions")

named = found.findings["cortex"].names["structures"]
structures = {n: rgb for n, (_, rgb) in named.items() if n not in (2, 24, 41)}
stops = np.linspace(10, 40, len(HEAT))
heat = {n: [np.interp(n, stops, part) for part in zip(*HEAT, strict=True)] for n in range(1, 80)}
tiles = [
    tile("tissues", t1.dataobj, LEVEL, found.labels, {n: colour(n) for n in (1, 2, 3)}),
    tile("structures", t1.dataobj, LEVEL, found.images["structures"], structures),
    tile("thickness", t1.dataobj, HIGHER, (10 * found.images["thickness"]).round(), heat),
    tile("standard space", found.images["mni/gm"][6:-7, 4:-5], 0.44),
    tile("lesions", flair.dataobj, HIGHER, sick.images["lesions"], {1: (255, 40, 160)}),
]
strip = Image.fromarray(np.hstack(tiles))
strip.reduce(2).save(Path(__file__).parents[1] / "docs/measures.png", optimize=True)
