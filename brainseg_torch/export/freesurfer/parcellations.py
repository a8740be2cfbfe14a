"""A result's parcellations, under FreeSurfer's names, and in the volume."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from brainseg_torch.core.names import DESIKAN
from brainseg_torch.core.volume import transform
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.io.atlases.annotations import SIDES, Parcellation
from brainseg_torch.measures.contract import Row
from brainseg_torch.measures.cortex.atlases import desikan, on_subject, regional_figures
from brainseg_torch.measures.cortex.regions import BASES, DESIKAN_REGIONS, LEFT_BASE
from brainseg_torch.measures.cortex.thickness import nearest_points

APARC, DKT = "aparc", "aparc.DKTatlas"


class Annotation(NamedTuple):
    """Each side's regions, and their `thickness_mm`, `area_mm2` and `volume_ml`."""

    sides: Mapping[str, Parcellation]
    figures: Mapping[str, Row]


def _is_desikan(annotation: Annotation) -> bool:
    return {n: name for n, (name, _) in annotation.sides["lh"].names.items()} == DESIKAN_REGIONS


def annotations(result: StoredResult) -> dict[str, Annotation]:
    """Desikan's atlas, even if the result has not measured it; the DKT regions; and the user's."""
    summary, hemispheres = result.summary, result.hemispheres

    def stored(name: str, figures: Mapping[str, Row]) -> Annotation:
        return Annotation({side: result.parcellation(side, name) for side in SIDES}, figures)

    others = {n: stored(f"atlas-{n}", f) for n, f in summary.get("surface_atlases", {}).items()}
    if DESIKAN in others and _is_desikan(others[DESIKAN]):
        aparc = others.pop(DESIKAN)
    else:
        sides = on_subject(desikan(), hemispheres)
        aparc = Annotation(sides, regional_figures(sides, hemispheres))
    figures = {key: summary[key] for key in ("thickness_mm", "area_mm2")}
    found = {APARC: aparc, DKT: stored("aparc", figures | {"volume_ml": summary["cortex_ml"]})}
    return found | {f"{n}.supplied" if n in found else n: each for n, each in others.items()}


def in_volume(result: StoredResult, sides: Mapping[str, Parcellation]) -> Tensor:
    """(X, Y, Z) the structures, where the cortex takes the region of the nearest white vertex."""
    volume = result.structures.volume
    numbers = volume.data[0].long()
    for side, (labels, _) in sides.items():
        is_cortex = numbers // LEFT_BASE * LEFT_BASE == BASES[side]
        points = transform(volume.affine, is_cortex.nonzero().T.to(torch.float32))
        nearest = nearest_points(result.hemispheres[side].white[labels > 0].T, points)
        numbers[is_cortex] = BASES[side] + labels[labels > 0][nearest]
    return numbers
