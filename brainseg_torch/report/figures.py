"""The figures that measures ask for, as layers of a viewer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.volume import transform
from brainseg_torch.measures.contract import Colour, Figure
from brainseg_torch.report.viewer import Layer, Scene, Surfaces

HEAT = ((0, 90, 200), (0, 190, 160), (240, 228, 66), (230, 60, 0))  # From low to high.
HEAT_STEPS = 20


def _heat(values: Tensor, low: float, high: float) -> tuple[Tensor, list[Colour]]:
    steps = ((values - low) * (HEAT_STEPS / (high - low or 1))).nan_to_num_(0)
    rows = steps.clamp_(0, HEAT_STEPS - 1).to(torch.uint8).add_(1) * (values.abs() > 0)
    at, stops = np.linspace(0, 1, HEAT_STEPS), np.linspace(0, 1, len(HEAT))
    red, green, blue = (
        np.interp(at, stops, c).astype(int).tolist() for c in zip(*HEAT, strict=True)
    )
    return rows, list(zip(red, green, blue, strict=True))


def as_layer(figure: Figure) -> Layer:
    """Labels without a colour are left out, and so are any beyond the first 255."""
    overlay, limits, names = figure.overlay.data[0].detach(), None, list[str]()
    if figure.colours is None:
        (rows, palette), limits = _heat(overlay.float(), *figure.limits), figure.limits
    else:
        numbers = sorted(number for number in figure.colours if number > 0)[:255]
        table = torch.zeros(max(numbers, default=0) + 2, dtype=torch.uint8)
        table[numbers] = torch.arange(1, len(numbers) + 1, dtype=torch.uint8)
        index = overlay.int().clamp(0, len(table) - 1).flatten()
        rows = table.to(overlay.device).index_select(0, index).view(overlay.shape)
        palette = [figure.colours[number] for number in numbers]
        names = [figure.names[number] for number in numbers] if figure.names else []
    centres = torch.tensor(figure.centres, dtype=torch.float64).view(-1, 3)
    places = transform(figure.overlay.affine, centres.T).T
    return Layer(figure.title, rows, palette, names, limits, places, figure.is_on)


def _white(image: Tensor) -> float:
    """Near the brightest voxels, unless those are the scalp's fat and would darken the brain."""
    values = image[::4, ::4, ::4].flatten().sort().values
    brightest, head = values[len(values) * 995 // 1000], values[values > 0]
    tissue = head[len(head) * 3 // 4] if len(head) else brightest
    return min(1.1 * float(brightest), 1.7 * float(tissue)) + 1e-30


def own_scene(figure: Figure) -> Scene:
    """For a figure that does not lie on the scan's grid."""
    image = figure.image.data[0].detach().float()
    return Scene(figure.image, {figure.title: image / _white(image)}, [as_layer(figure)])


def surfaces_of(figure: Figure) -> list[Surfaces]:
    if not (hemispheres := getattr(figure, "hemispheres", None)):
        return []
    from brainseg_torch.report.surfaces import simplified  # It loads SciPy, as few pages need.

    return [simplified(found) for found in hemispheres.values()]


def describe_figure(figure: Figure) -> dict[str, Any]:
    """What the page's template needs of a figure, besides its layer."""
    inflated = []
    for side, found in getattr(figure, "hemispheres", {}).items():
        from brainseg_torch.report.surfaces import inflated_views

        inflated += inflated_views(found, side, *_heat(found.thickness_mm.detach(), *figure.limits))
    return {
        "title": figure.title,
        "caption": figure.caption,
        "rows": figure.rows,
        "inflated": inflated,
        "scale": {"limits": figure.limits, "stops": HEAT} if inflated else None,
    }
