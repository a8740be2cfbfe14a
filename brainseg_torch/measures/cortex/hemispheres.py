"""Reconstruct both hemispheres: from tissue fractions to registered, labelled surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.filters import resize
from brainseg_torch.core.threads import in_threads
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.cortex.fsaverage import SIDES, Fsaverage
from brainseg_torch.measures.cortex.inflation import inflate
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError
from brainseg_torch.measures.cortex.placement import (
    WhiteSurface,
    place_pial,
    place_white,
    thickness_between,
)
from brainseg_torch.measures.cortex.spherical import register_sphere
from brainseg_torch.measures.cortex.thickness import THINNEST_MM, cast_rays, ribbon_maps
from brainseg_torch.preprocess.diffeomorphic import Warp

LEAST_MM = 0.3  # In the cortex, the pial surface starts at least this far from the white one.
BENEATH_MM, MOST_LIMBIC = (
    1.0,
    0.4,
)  # The fraction of hippocampus or amygdala that cortex may lie on.
LEAST_CORTEX = 0.5  # Of a hemisphere's vertices.


@dataclass(frozen=True)
class Hemisphere:
    """N vertices. `white`, `pial`, and the thicknesses, areas and volumes pass gradients.

    Attributes:
        mesh: The faces, which all its surfaces share.
        white, pial, inflated: (N, 3) in the scan's world, in millimetres.
        sphere: (N, 3) on fsaverage's sphere, with a radius of 1.
        regions: (N,) numbered as in `REGIONS`. The medial wall is 0.
        thickness_mm: (N,), and 0 on the medial wall and by the user's lesion.
        fsaverage5_thickness_mm: (10242,) likewise.
        depth_mm: (N,) the sulcal depth.
        defects: The handles and holes that the white matter had before their repair.
        fit: The correlation of its sulcal depth with fsaverage's.
    """

    mesh: Mesh
    white: Tensor
    pial: Tensor
    inflated: Tensor
    sphere: Tensor
    regions: Tensor
    thickness_mm: Tensor
    fsaverage5_thickness_mm: Tensor
    depth_mm: Tensor
    defects: int
    fit: float

    @property
    def area_mm2(self) -> Tensor:
        """(N,) of the white surface."""
        return self.mesh.areas(self.white)

    @property
    def volume_ml(self) -> Tensor:
        """(N,) between the two surfaces."""
        return self.mesh.volumes(self.white, self.pial) / 1000


def _without_cortex(
    white: WhiteSurface, lengths_mm: Tensor, masks: Volume
) -> tuple[Tensor, Tensor]:
    """Two boolean maps (N,) of the vertices: the medial wall, and those by the user's lesion.

    The wall is the largest patch that has next to no cortex above it, or the hippocampus or the
    amygdala beneath it in place of WM.
    """
    mesh, positions = white.mesh, white.positions.detach()
    is_lesioned = masks.sample(positions.T)[0] > 0
    is_limbic = masks.sample((positions - BENEATH_MM * white.normals.detach()).T)[1] > MOST_LIMBIC
    is_thin = mesh.smoothed(lengths_mm.detach(), 4)[:, 0] < 1.5 * THINNEST_MM
    return mesh.largest_piece((is_thin | is_limbic) & ~is_lesioned), is_lesioned


def _hemisphere(
    white: WhiteSurface, ribbon: Volume, masks: Volume, warp: Warp, template: Fsaverage
) -> Hemisphere:
    mesh, fixed = white.mesh, white.positions.detach()
    lengths_mm = mesh.smoothed(cast_rays(ribbon, white.positions.T, white.normals.T)[:, None], 6)
    is_wall, is_lesioned = _without_cortex(white, lengths_mm, masks)
    inflated, depth = inflate(mesh, fixed)
    sphere, fit = register_sphere(mesh, fixed, warp.to_fixed(fixed.T).T, depth, is_wall, template)
    regions = template.labels_at(template.regions, sphere) * ~is_wall
    is_cortex = (regions > 0) & ~is_lesioned
    if is_cortex.float().mean() < LEAST_CORTEX:
        raise SurfaceError("most of a hemisphere has no cortex")
    pial = place_pial(white, lengths_mm[:, 0].clamp_min(LEAST_MM) * is_cortex, ribbon)
    found = thickness_between(white.positions[is_cortex], pial[is_cortex])
    thickness = torch.zeros_like(depth).masked_scatter(is_cortex, found)
    maps = torch.stack([thickness, is_cortex.to(thickness)], 1)
    total, covered = template.pooled(maps, mesh.areas(fixed), sphere).T
    standard = total / covered.clamp_min(0.1) * (covered > 0.1) * (template.regions > 0)
    surfaces = white.positions, pial, inflated, sphere
    return Hemisphere(mesh, *surfaces, regions, thickness, standard, depth, white.defects, fit)


def reconstruct(
    fractions: Volume, lesion: Volume, warp: Warp, templates: Mapping[str, Fsaverage]
) -> tuple[dict[str, Hemisphere], Tensor]:
    """The hemispheres, and the number (X, Y, Z) of the white vertex nearest to each voxel.

    The vertices are counted over the left hemisphere and then the right. Away from the cortex
    the number is -1.

    Args:
        fractions: As `filled_fractions` gives them. The meshes get about a vertex per voxel.
        lesion: Above 0 where nothing is to be measured, over the same field of view.
        warp: From the standard space.
        templates: Each side of fsaverage5.

    Raises:
        SurfaceError: If a surface is not sound.
    """
    left = (4 * fractions.data[2] - 1.5).clamp(0, 1)
    sides = [fractions.with_data(fractions.data[1:2] * side) for side in (left, 1 - left)]
    whites = dict(zip(SIDES, in_threads(place_white, sides, left), strict=True))
    # With both white surfaces in one map, the pial ones meet in the midline as in a sulcus.
    points = torch.cat([white.positions for white in whites.values()]).T
    ribbon, nearest = ribbon_maps(fractions.with_data(fractions.data[:2]), points)
    masks = fractions.with_data(
        torch.cat([resize(lesion.data, fractions.shape), fractions.data[3:]]).detach()
    )
    found = in_threads(
        lambda s: _hemisphere(whites[s], ribbon, masks, warp, templates[s]), SIDES, left
    )
    return dict(zip(SIDES, found, strict=True)), nearest
