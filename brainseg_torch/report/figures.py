"""Draw the figures that measures ask for."""

from typing import Any

from brainseg_torch.measures.contract import Figure
from brainseg_torch.report.pictures import EDGES, HEAT, PLANES, Cut, data_url


def draw_figure(figure: Figure) -> dict[str, Any]:
    """What the page's template needs of a figure."""
    image, overlay = figure.image.data[0].detach(), figure.overlay.data[0].detach()
    values = image[::3, ::3, ::3].flatten().sort().values
    white = 1.1 * float(values[len(values) * 995 // 1000]) + 1e-30
    views = []
    for centre in figure.centres or [tuple(size // 2 for size in image.shape)]:
        for axis, index in enumerate(centre):
            cut = Cut(axis, (index + 0.5) / image.shape[axis], figure.image.spacing_mm)
            over = (
                cut.heat(overlay, *figure.limits)
                if figure.colours is None
                else cut.labels(overlay, outline=True, colours=figure.colours)
            )
            views.append(
                {
                    "plane": {"name": PLANES[axis], "edges": EDGES[axis]},
                    "scan": data_url(cut.grey(image, 0, white), "jpeg"),
                    "overlay": data_url(over, "png"),
                }
            )
    scale = None if figure.colours is not None else {"limits": figure.limits, "stops": HEAT}
    about = {"title": figure.title, "caption": figure.caption, "rows": figure.rows}
    return about | {"views": views, "scale": scale}
