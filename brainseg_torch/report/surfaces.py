"""The cortex's surfaces on the scan's page: simplified for the viewer, and inflated."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from brainseg_torch.measures.contract import Colour
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.thickness import nearest_points
from brainseg_torch.report.pictures import EDGES, data_url
from brainseg_torch.report.viewer import Surfaces

INFLATED_PIXELS_PER_MM = 1.8
NO_CORTEX = (150, 150, 150)
Picture = dict[str, object]


def simplified(found: Hemisphere) -> Surfaces:
    """With under half of the vertices: each merges into the first of its ring in a scattered order.

    Those that remain do not move, so the surfaces keep their place.
    """
    faces, count = found.mesh.faces.cpu(), len(found.white)
    numbers = torch.arange(count)
    ranks = numbers * 2_654_435_761 % (1 << 32) * count + numbers  # Knuth's multiplicative hash.
    first = ranks.scatter_reduce(0, faces.flatten(), ranks[faces.roll(1, 1).flatten()], "amin")
    kept, merged = (first % count).unique(return_inverse=True)
    faces = merged[faces]
    faces = faces[(faces != faces.roll(1, 1)).all(1)]
    return Surfaces(faces, *(each.detach().cpu()[kept] for each in (found.white, found.pial)))


def _view(positions: Tensor, normals: Tensor, colours: Tensor, towards: int) -> Image.Image:
    """Render a nearly convex surface from the right (1) or left (-1), by each pixel's vertex."""
    is_facing = normals[:, 0] * towards > 0
    flat = positions[is_facing, 1:] * torch.tensor([towards, -1]) * INFLATED_PIXELS_PER_MM
    flat = flat - flat.amin(0) + 4
    wide, high = (flat.amax(0) + 4).long().tolist()
    pixels = torch.cartesian_prod(torch.arange(high), torch.arange(wide)).flip(1).to(flat)
    nearest = nearest_points(flat.T, pixels.T)
    shaded = (colours * (0.45 + 0.55 * normals[:, :1].abs()))[is_facing][nearest]
    is_inside = (flat[nearest] - pixels).norm(dim=1, keepdim=True) < 3
    return Image.fromarray((shaded * is_inside).view(high, wide, 3).numpy().astype(np.uint8))


def inflated_views(
    found: Hemisphere, side: str, rows: Tensor, palette: Sequence[Colour]
) -> list[Picture]:
    """From outside and from the midline. `rows` (N,) of the palette count from 1, and 0 is grey."""
    colours = torch.tensor([NO_CORTEX, *palette])[rows.long().cpu()]
    positions, normals = found.inflated.cpu(), found.mesh.normals(found.inflated).cpu()
    name, outwards = ("Left", -1) if side == "lh" else ("Right", 1)
    return [
        {
            "url": data_url(_view(positions, normals, colours, towards), "jpeg", 80),
            "edges": EDGES[0][::towards],
            "caption": f"{name}, {view}",
        }
        for view, towards in (("lateral", outwards), ("medial", -outwards))
    ]
