"""Draw the figures that measures ask for."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.measures.contract import Colour, Figure
from brainseg_torch.report.stacks import Layers, pack

HEAT = ((0, 90, 200), (0, 190, 160), (240, 228, 66), (230, 60, 0))  # From low to high.
HEAT_STEPS, SLICES = 24, 14


def _heat(values: Tensor, low: float, high: float) -> tuple[Tensor, list[Colour]]:
    steps = ((values - low) * (HEAT_STEPS / (high - low or 1))).nan_to_num_(0)
    rows = steps.clamp_(0, HEAT_STEPS - 1).to(torch.uint8).add_(1) * (values.abs() > 0)
    at, stops = np.linspace(0, 1, HEAT_STEPS), np.linspace(0, 1, len(HEAT))
    red, green, blue = (
        np.interp(at, stops, c).astype(int).tolist() for c in zip(*HEAT, strict=True)
    )
    return rows, list(zip(red, green, blue, strict=True))


def _outlines(labels: Tensor, colours: dict[int, Colour]) -> tuple[Tensor, list[Colour]]:
    """Labels without a colour are left out. Beyond 255 labels, the colours repeat."""
    numbers = sorted(number for number in colours if number > 0)
    table = torch.zeros(max(numbers, default=0) + 2, dtype=torch.uint8)
    table[numbers] = (torch.arange(len(numbers)) % 255 + 1).to(torch.uint8)
    rows = table.to(labels.device).index_select(0, labels.int().clamp(0, len(table) - 1).flatten())
    return rows.view(labels.shape), [colours[number] for number in numbers[:255]]


def _surfaces(figure: Figure) -> dict[str, list[dict[str, object]]] | None:
    hemispheres = getattr(figure, "hemispheres", None)
    if not hemispheres:
        return None
    from brainseg_torch.report import surfaces  # It loads SciPy, which other pages do without.

    inflated = []
    for side, found in hemispheres.items():
        rows, palette = _heat(found.thickness_mm.detach(), *figure.limits)
        inflated += surfaces.inflated_views(found, side, rows, palette)
    return {"slices": surfaces.on_slices(figure.image, hemispheres), "inflated": inflated}


def _white(image: Tensor) -> float:
    """Near the brightest voxels, unless those are the scalp's fat and would darken the brain."""
    values = image[::4, ::4, ::4].flatten().sort().values
    brightest, head = values[len(values) * 995 // 1000], values[values > 0]
    tissue = head[len(head) * 3 // 4] if len(head) else brightest
    return min(1.1 * float(brightest), 1.7 * float(tissue)) + 1e-30


def draw_figure(figure: Figure, most_bytes: int) -> dict[str, Any]:
    """What the page's template needs of a figure."""
    image, overlay = figure.image.data[0].detach().float(), figure.overlay.data[0].detach()
    rows, palette = (
        _heat(overlay.float(), *figure.limits)
        if figure.colours is None
        else _outlines(overlay, dict(figure.colours))
    )
    centres = figure.centres or [[size // 2 for size in image.shape]]
    layers = Layers(image, (0, _white(image)), rows, palette, figure.image.spacing_mm, centres)
    return {
        "title": figure.title,
        "caption": figure.caption,
        "rows": figure.rows,
        "surfaces": _surfaces(figure),
        "scale": {"limits": figure.limits, "stops": HEAT} if figure.colours is None else None,
        "stack": pack(layers, slices=SLICES, most_bytes=most_bytes),
    }
