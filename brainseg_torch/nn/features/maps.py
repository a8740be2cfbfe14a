"""The named maps that learned priors read. Each means the same in any contrast."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from brainseg_torch.core.filters import gradient_magnitude
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import GM, PRIOR_CLASSES, WM

MapName = Literal[
    "intensity",
    "gradient",
    "atlas",
    "position",
    "tissue_prior",
    "likelihood",
    "posterior",
    "previous",
]


def map_rows(name: MapName, n_classes: int, n_channels: int) -> int:
    """How many volumes a map has."""
    rows = {"intensity": n_channels, "gradient": 1, "tissue_prior": len(PRIOR_CLASSES)}
    return (rows | dict.fromkeys(("atlas", "previous"), 1 + n_classes)).get(name, 3)


def read_maps(
    scan: Scan, names: Sequence[MapName], n_channels: int, previous: Tensor | None = None
) -> list[Tensor]:
    """Maps (rows, X, Y, Z) on the grid of a corrected scan."""
    grey, white = (scan.levels[k, :n_channels, None, None, None] for k in (GM, WM))
    step = torch.copysign((white - grey).abs().clamp_min(0.02), white - grey)
    intensity = ((scan.image[:n_channels] - grey) / step).clamp(-6, 6)  # GM is 0 and WM is 1.
    maps = {"intensity": intensity, "atlas": scan.atlas, "tissue_prior": scan.tissue_prior}
    maps["position"] = torch.cat([scan.position[:1].abs(), scan.position[1:]]) / 50
    if "gradient" in names:
        maps["gradient"] = gradient_magnitude(intensity[:1], scan.spacing_mm)
    if "likelihood" in names and scan.tissues is not None:
        maps["likelihood"] = scan.tissues.log_density(scan).softmax(0) * scan.mask
    if "posterior" in names:
        maps["posterior"] = scan.initial_posterior()
    if previous is not None:
        maps["previous"] = previous
    return [scan.on_grid(maps[name]) for name in names]
