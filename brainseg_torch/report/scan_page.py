"""The page on which one result is checked."""

from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from brainseg_torch.core.filters import Spacing
from brainseg_torch.measures.contract import Figure
from brainseg_torch.report.colours import colour
from brainseg_torch.report.figures import draw_figure
from brainseg_torch.report.pictures import EDGES, PLANES, Cut, data_url, encode
from brainseg_torch.report.render import render

HISTOGRAM_BINS = 80
SHARES = ((0.3, 0.47, 0.7), (0.25, 0.5, 0.7), (0.22, 0.5, 0.72))


def _window(corrected: Tensor, labels: Tensor) -> tuple[float, float]:
    values = corrected[::3, ::3, ::3]
    inside = values[labels[::3, ::3, ::3] > 0].sort().values
    black, white = (
        min(float(inside[0]), float(values.min())),
        float(inside[len(inside) * 99 // 100]),
    )
    return black, white + 0.25 * (white - black) + 1e-30


def _curves(corrected: Tensor, posterior: Tensor, black: float, white: float) -> list[str]:
    """SVG points of the whole histogram, and then of each class's part in it."""
    values, weights = corrected[::2, ::2, ::2].flatten(), posterior[:, ::2, ::2, ::2].flatten(1)
    bins = ((values - black) / (white - black) * HISTOGRAM_BINS).long().clamp(0, HISTOGRAM_BINS)
    counts = weights.new_zeros(len(weights), HISTOGRAM_BINS + 1).index_add_(1, bins, weights)[
        :, :-1
    ]
    counts = torch.nn.functional.avg_pool1d(
        torch.cat([counts.sum(0, keepdim=True), counts]), 3, 1, 1
    )
    heights = (195 - 190 * counts / counts.max().clamp_min(1e-9)).tolist()
    step = 600 / (HISTOGRAM_BINS - 1)
    return [" ".join(f"{i * step:.0f},{y:.0f}" for i, y in enumerate(row)) for row in heights]


def scan_page(
    summary: dict[str, Any],
    *,
    scan: Tensor,
    log_bias: Tensor,
    labels: Tensor,
    posterior: Tensor,
    spacing_mm: Spacing,
    figures: Sequence[Figure] = (),
) -> str:
    """One self-contained HTML page, from (X, Y, Z) volumes in the brain's box."""
    corrected = scan * (-log_bias).exp()
    window, limit = _window(corrected, labels), max(float(log_bias[labels > 0].abs().max()), 0.05)
    planes = []
    for axis, shares in enumerate(SHARES):
        cuts = [Cut(axis, share, spacing_mm) for share in shares]
        slices = [
            {
                "scan": data_url(cut.grey(corrected, *window), "jpeg"),
                "outline": data_url(cut.labels(labels, outline=True), "png"),
            }
            for cut in cuts
        ]
        planes.append(
            {
                "name": PLANES[axis],
                "edges": EDGES[axis],
                "slices": slices,
                "before": data_url(cuts[1].grey(scan, *window), "jpeg"),
                "field": data_url(cuts[1].field(log_bias * (labels > 0), limit), "jpeg"),
            }
        )
    return render(
        "scan.html",
        summary=summary,
        planes=planes,
        figures=[draw_figure(figure) for figure in figures],
        window=window,
        gain=torch.tensor([-limit, limit]).exp().tolist(),
        curves=_curves(corrected, posterior, *window),
        colours=[colour(label) for label in range(1, len(posterior) + 2)],
    )


def thumbnail(scan: Tensor, labels: Tensor, spacing_mm: Spacing) -> bytes:
    """A small JPEG of three planes with the labels over them."""
    strip, window = Image.new("RGB", (360, 120)), _window(scan, labels)
    for axis, shares in enumerate(SHARES):
        cut = Cut(axis, shares[1], spacing_mm)
        grey = cut.grey(scan, *window).convert("RGBA")
        picture = Image.blend(
            grey, Image.alpha_composite(grey, cut.labels(labels, outline=False)), 0.5
        )
        picture.thumbnail((120, 120))
        strip.paste(picture, (120 * axis + (120 - picture.width) // 2, (120 - picture.height) // 2))
    return encode(strip, "jpeg")
