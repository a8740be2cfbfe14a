"""The thickness, area and volume of the regions of an atlas on fsaverage."""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import torch
from torch import Tensor, nn

from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.names import DESIKAN
from brainseg_torch.io.atlases.annotations import Parcellation, SurfaceAtlas
from brainseg_torch.io.gifti import encode_labels
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Finding, Row
from brainseg_torch.measures.cortex.fsaverage import SIDES, Fsaverage
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.regions import DESIKAN_REGIONS, coloured, region_name
from brainseg_torch.measures.structures.flags import TOUCHED_FRACTION

QUANTITIES = ("thickness_mm", "area_mm2", "volume_ml")
Hemispheres = Mapping[str, Hemisphere]


def load_fsaverage() -> nn.ModuleDict:
    return load_bundled(nn.ModuleDict({side: Fsaverage() for side in SIDES}), "fsaverage")


@cache
def standard_surfaces() -> dict[str, Fsaverage]:
    """On the CPU."""
    with torch.inference_mode(False):
        return {s: each for s, each in load_fsaverage().items() if isinstance(each, Fsaverage)}


def desikan() -> SurfaceAtlas:
    names = coloured(DESIKAN_REGIONS)
    sides = {s: Parcellation(each.desikan, names) for s, each in standard_surfaces().items()}
    return SurfaceAtlas(DESIKAN, sides)


def on_subject(atlas: SurfaceAtlas, hemispheres: Hemispheres) -> dict[str, Parcellation]:
    """The atlas, carried through the spheres onto the subject's vertices."""
    carried = {}
    for side, found in hemispheres.items():
        labels, names = atlas.sides[side]
        labels = standard_surfaces()[side].labels_at(labels, found.sphere.detach().cpu())
        carried[side] = Parcellation(labels.to(found.regions.device) * (found.regions > 0), names)
    return carried


def _figures(found: Hemisphere, labels: Tensor, count: int) -> list[list[float] | None]:
    """Each label's `QUANTITIES`, or None if it has no vertex or lies by a lesion."""
    is_cortex = found.thickness_mm > 0
    terms = is_cortex, ~is_cortex, found.thickness_mm, found.area_mm2, found.volume_ml
    sums = torch.stack([sums_by_label(labels, each.detach(), count) for each in terms], 1)
    return [
        [thickness / kept, area, volume] if kept and lost <= TOUCHED_FRACTION * kept else None
        for kept, lost, thickness, area, volume in sums.tolist()
    ]


def regional_figures(sides: Mapping[str, Parcellation], hemispheres: Hemispheres) -> dict[str, Row]:
    """Each of the `QUANTITIES` by region. Without `hemispheres`, all are None."""
    rows = {quantity: Row() for quantity in QUANTITIES}
    for side, (labels, names) in sides.items():
        count = max(names) + 1
        figures = _figures(hemispheres[side], labels, count) if hemispheres else [None] * count
        for number, (name, _) in names.items():
            for column, row in enumerate(rows.values()):
                found = figures[number]
                row[region_name(side, name)] = round(found[column], 4) if found else None
    return rows


def measure_surface_atlases(atlases: Sequence[SurfaceAtlas], hemispheres: Hemispheres) -> Finding:
    figures, files, bids, warnings = {}, {}, {}, []
    for atlas in atlases:
        carried = on_subject(atlas, hemispheres)
        figures[atlas.name] = found = regional_figures(carried or atlas.sides, hemispheres)
        for side, (labels, names) in carried.items():
            path, label = f"surf/{side}.atlas-{atlas.name}.label.gii", atlas.name
            files[path] = partial(encode_labels, side, label, labels, names)
            label = "".join(filter(str.isalnum, label))
            bids[path] = f"hemi-{side[0].upper()}_desc-atlas{label}_dseg.label.gii"
        if carried and (missing := list(found["area_mm2"].values()).count(None)):
            warnings.append(
                f"{missing} regions of {atlas.name} are by a lesion, or too small to have a vertex "
                "on fsaverage5, and get no figures. Treat them as missing data."
            )
    rows = {
        f"{name}_{quantity.partition('_')[0]}": row
        for name, found in figures.items()
        for quantity, row in found.items()
    }
    summary = {"surface_atlases": figures}
    return Finding(summary, rows=rows, bids=bids, warnings=warnings, files=files)
