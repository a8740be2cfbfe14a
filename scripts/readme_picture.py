"""Draw docs/simulated.png: the demo's head in three contrasts, each beside its labels."""

from pathlib import Path

import torch
from PIL import Image

import brainseg_torch as bs
from brainseg_torch.report.pictures import Cut
from brainseg_torch.simulation.demo_head import simulate_demo

cut, tiles = Cut(2, 0.55, (1.25,) * 3), []
for contrast in ("T1", "T2", "FLAIR"):
    image = simulate_demo(contrast=contrast)[0]
    labels, scan = bs.segment(image, device="cpu").labels, torch.from_numpy(image.dataobj)
    grey = cut.grey(scan, 0, 1.15 * float(scan[labels > 0].quantile(0.99))).convert("RGBA")
    tiles += [
        grey,
        Image.blend(grey, Image.alpha_composite(grey, cut.labels(labels, outline=False)), 0.7),
    ]
strip = Image.new("RGB", (len(tiles) * grey.width, grey.height))
for number, tile in enumerate(tiles):
    strip.paste(tile, (number * grey.width, 0))
strip.reduce(2).save(Path(__file__).parents[1] / "docs/simulated.png", optimize=True)
