"""The bundled standard surface: fsaverage5, with the regions of the DKT protocol upon it.

fsaverage5 comes with Desikan's regions, and CerebrA has the DKT ones in MNI space. So CerebrA is
carried onto some heads' white surfaces, and through their spheres onto fsaverage5. There those
heads vote, and so does Desikan's atlas.
"""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import torch
from torch import Tensor, nn

from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.cortex.fsaverage import SIDES, Fsaverage
from brainseg_torch.measures.cortex.hemispheres import reconstruct
from brainseg_torch.measures.cortex.mesh import unit
from brainseg_torch.measures.cortex.regions import DEPTH_MM, REGIONS
from brainseg_torch.measures.cortex.ribbon import RibbonNetwork
from brainseg_torch.measures.cortex.tissues import filled_fractions
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.models.segmenter import Segmenter

LABELS = max(REGIONS) + 1
# Desikan's regions of which the DKT protocol gives much to others: the orbital and rostral frontal
# ones, the superior parietal and the insula. The heads' votes add up to 1.
REDRAWN = (12, 14, 19, 20, 27, 29, 35)
KEPT_VOTE, REDRAWN_VOTE = 0.7, 0.1
ENTORHINAL, SUPERIOR_TEMPORAL, TEMPORAL_POLE = 6, 30, 33


def _read(folder: Path, side: str) -> Fsaverage:
    """With Desikan's regions. Its own space is within 2 mm of the standard one, which will do."""

    def arrays(name: str) -> list[Tensor]:
        return [torch.tensor(a.data) for a in nib.load(folder / f"{side}.{name}.gii").darrays]

    template, (sphere, faces) = Fsaverage(), arrays("sphere.surf")
    template.sphere, template.faces = unit(sphere), faces.long()
    template.white, template.regions = arrays("white.surf")[0], arrays("desikan.label")[0].long()
    template.desikan = template.regions
    template.folding = torch.stack([*arrays("sulc.shape"), *arrays("curv.shape")], 1)
    return template


def _votes(
    model: Segmenter, ribbon: RibbonNetwork, scan: Path, templates: dict[str, Fsaverage]
) -> Tensor:
    """(2, N, LABELS) CerebrA's regions, as they reach fsaverage5 through one head."""
    image, space = read_image(scan).volume, SpatialNormalisation()
    found = model([image])
    head = Head(model, [image], found, found.prepared.lesion)
    warp, atlas = space.warp_of(head)[0], in_brain_box(space.template.regions.float())
    lesion = head.corrected.with_data(head.excluded[None].float())
    votes = []
    for side, each in reconstruct(filled_fractions(head, ribbon), lesion, warp, templates)[
        0
    ].items():
        inside = each.white - DEPTH_MM * each.mesh.normals(each.white)
        regions = atlas.sample(warp.to_fixed(inside.T), mode="nearest")[0].long()
        chosen = nn.functional.one_hot(regions, LABELS).float()
        votes.append(templates[side].pooled(chosen, each.area_mm2, each.sphere))
    return torch.stack(votes)


def _elected(template: Fsaverage, votes: Tensor) -> Tensor:
    weights = torch.zeros(LABELS)
    weights[list(REGIONS)] = KEPT_VOTE
    weights[list(REDRAWN)] = REDRAWN_VOTE
    desikan = template.regions.masked_fill(template.regions == TEMPORAL_POLE, SUPERIOR_TEMPORAL)
    votes = template.mesh.smoothed(votes + nn.functional.one_hot(desikan, LABELS) * weights, 2)
    # CerebrA's entorhinal cortex takes in the temporal pole.
    votes[desikan != ENTORHINAL, ENTORHINAL] = -1
    return votes.argmax(1) * (desikan > 0)


@torch.no_grad()
def build_fsaverage(
    model: Segmenter, ribbon: RibbonNetwork, folder: Path, scans: Sequence[Path]
) -> nn.ModuleDict:
    """From fsaverage5's GIfTI files and some 1 mm T1-weighted scans, with networks on the CPU."""
    templates = {side: _read(folder, side) for side in SIDES}
    carried = torch.stack([_votes(model, ribbon, scan, templates) for scan in scans]).mean(0)
    for template, votes in zip(templates.values(), carried, strict=True):
        template.regions = _elected(template, votes)
    return nn.ModuleDict(templates)
