"""Pictures of the cortex's surfaces: cut by slices of the scan, and inflated."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.contract import Colour
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.thickness import nearest_points
from brainseg_torch.report.pictures import EDGES, PLANES, Cut, data_url

CUTS = ((0, 0.3), (1, 0.55), (2, 0.5), (0, 0.56), (1, 0.2), (2, 0.75))
SLICE_PIXELS_PER_MM, INFLATED_PIXELS_PER_MM = 3.5, 1.8
WHITE_LINE, PIAL_LINE, NO_CORTEX = (240, 228, 66), (255, 70, 50), (150, 150, 150)
Picture = dict[str, object]


def section(voxels: Tensor, faces: Tensor, axis: int, index: float) -> Tensor:
    """The segments (M, 2, 3) in which a plane cuts a mesh."""
    is_above = (voxels[:, axis] > index)[faces]
    is_cut = is_above != is_above.roll(-1, 1)
    starts, ends = voxels[faces[is_cut]], voxels[faces.roll(-1, 1)[is_cut]]
    along = (index - starts[:, axis]) / (ends - starts)[:, axis]
    return starts.lerp(ends, along[:, None]).view(-1, 2, 3)


def on_slices(image: Volume, hemispheres: Mapping[str, Hemisphere]) -> list[Picture]:
    """Both surfaces, drawn on an image in which the white one runs through middle grey."""
    white = 1.7 * float(image.sample(hemispheres["lh"].white.T)[0].detach().median())
    meshes = [
        (transform(image.affine.inverse(), positions.detach().T).T.cpu(), h.mesh.faces.cpu(), line)
        for h in hemispheres.values()
        for positions, line in ((h.pial, PIAL_LINE), (h.white, WHITE_LINE))
    ]
    pictures: list[Picture] = []
    for axis, fraction in CUTS:
        cut = Cut(axis, fraction, image.spacing_mm, SLICE_PIXELS_PER_MM)
        picture = cut.grey(image.data[0].detach(), 0, white).convert("RGB")
        pen, shown = ImageDraw.Draw(picture), [other for other in range(3) if other != axis]
        for voxels, faces, line in meshes:
            segments = section(voxels, faces, axis, int(fraction * image.shape[axis]))
            fractions = ((segments + 0.5) / torch.tensor(image.shape))[..., shown]
            fractions[..., 1] = 1 - fractions[..., 1]
            for ends in (fractions * torch.tensor(picture.size)).flatten(1).tolist():
                pen.line(ends, line)
        url = data_url(picture, "jpeg", 75)
        pictures.append({"url": url, "edges": EDGES[axis], "caption": PLANES[axis]})
    return pictures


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
