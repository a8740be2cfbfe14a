"""The cortex's surfaces and regions, with their thickness, area and volume."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, PARTS
from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import dilate
from brainseg_torch.io.atlases.annotations import Parcellation
from brainseg_torch.io.edits import UNTOUCHED
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Finding, Head, Row
from brainseg_torch.measures.cortex.atlases import load_fsaverage, regional_figures
from brainseg_torch.measures.cortex.figures import cortex_figures
from brainseg_torch.measures.cortex.files import surface_files
from brainseg_torch.measures.cortex.fsaverage import Fsaverage
from brainseg_torch.measures.cortex.hemispheres import Hemisphere, reconstruct
from brainseg_torch.measures.cortex.mesh import SurfaceError
from brainseg_torch.measures.cortex.regions import (
    BASES,
    LEFT_BASE,
    NAMES,
    REGIONS,
    RIGHT_BASE,
    coloured,
)
from brainseg_torch.measures.cortex.ribbon import RibbonNetwork
from brainseg_torch.measures.cortex.tissues import filled_fractions, sheet_fractions
from brainseg_torch.measures.cortex.voxel_regions import voxel_regions
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.measures.structures import measure as structures
from brainseg_torch.measures.structures.flags import CUT, touched_by_lesion
from brainseg_torch.measures.structures.fractions import sided_names
from brainseg_torch.preprocess.diffeomorphic import Warp

THICKEST_SLICE_MM = 2.05
MOST_DEFECTS, POOR_FIT = 150, 0.7
LEFT_CORTEX, RIGHT_CORTEX = PARTS["cortex"].numbers
LABELS = RIGHT_BASE + 100
TABLES = {"thickness": "thickness_mm", "cortex": "volume_ml", "area": "area_mm2"}


@dataclass(frozen=True)
class _Regions:
    """The cortex's regions, with or without surfaces.

    Attributes:
        around: (X, Y, Z) the region of each voxel of the cortex, numbered as in `REGIONS`.
        figures: As `regional_figures` gives them.
        thickness_mm: (X, Y, Z) that of the vertex nearest to each voxel.
    """

    around: Tensor
    figures: dict[str, Row]
    thickness_mm: Tensor | None = None
    hemispheres: dict[str, Hemisphere] = field(default_factory=dict)


def _figures(hemispheres: Mapping[str, Hemisphere]) -> dict[str, Row]:
    labels = {side: hemispheres[side].regions if hemispheres else torch.empty(0) for side in BASES}
    sides = {side: Parcellation(each, coloured(REGIONS)) for side, each in labels.items()}
    return regional_figures(sides, hemispheres)


def _with_painted_regions(head: Head, side: str, found: Hemisphere) -> Hemisphere:
    """A vertex takes the region that the user has painted halfway through its cortex."""
    if (painted := head.edits.get("structures")) is None:
        return found
    middle = (found.white + found.pial).detach().T / 2
    numbers = head.corrected.with_data(painted[None].to(middle)).sample(middle, mode="nearest")[0]
    is_painted = (numbers // LEFT_BASE * LEFT_BASE == BASES[side]) & (found.regions > 0)
    return replace(found, regions=found.regions.where(~is_painted, numbers.long() % LEFT_BASE))


def _with_painted_voxels(head: Head, regions: Tensor) -> Tensor:
    if (painted := head.edits.get("structures")) is None:
        return regions
    return regions.where(painted == UNTOUCHED, (painted * (painted > LEFT_BASE)).to(regions.dtype))


def _thickness_map(hemispheres: Mapping[str, Hemisphere], nearest: Tensor) -> Tensor:
    """A vertex by a lesion has no thickness, and takes its hemisphere's mean."""
    sides = (found.thickness_mm.detach() for found in hemispheres.values())
    return torch.cat([mm.where(mm > 0, mm.sum() / (mm > 0).sum()) for mm in sides])[nearest]


def _cut_sides(head: Head) -> list[int]:
    flagged = head.findings["structures"].summary["structures_flagged"]
    sides = zip(sided_names(PARTS["cortex"]), BASES.values(), strict=True)
    return [base for name, base in sides if flagged.get(name) == CUT]


def _damaged(head: Head, regions: Tensor, volumes: Row) -> list[str]:
    """The regions next to the user's lesion, and all those of a hemisphere that the view cuts."""
    touched, cut = touched_by_lesion(head, regions, LABELS), _cut_sides(head)
    return [
        name
        for n, (name, _) in NAMES.items()
        if touched[n] or n // 1000 * 1000 in cut or volumes[name] is None
    ]


def _flags(hemispheres: dict[str, Hemisphere]) -> list[str]:
    return [
        f"The {side} hemisphere's surfaces are doubtful: they had {found.defects} topological "
        f"defects, and their folds match fsaverage's by {found.fit:.2f}. Check on the page that "
        "they follow the cortex. If not, leave out this side's thickness and area."
        for side, found in zip(("left", "right"), hemispheres.values(), strict=True)
        if found.defects > MOST_DEFECTS or found.fit < POOR_FIT
    ]


def _finding(head: Head, found: _Regions, warnings: list[str]) -> Finding:
    grid, numbers = head.corrected, head.findings["structures"].images["structures"].data[0]
    is_left, is_right = numbers == LEFT_CORTEX, numbers == RIGHT_CORTEX
    bases = LEFT_BASE * is_left.short() + RIGHT_BASE * is_right.short()
    regions = (found.around.short() + bases) * ((is_left | is_right) & (found.around > 0))
    regions = _with_painted_voxels(head, regions) * (is_left | is_right)
    missing = dict.fromkeys(_damaged(head, regions, found.figures["volume_ml"]))
    if missing:
        warnings.append(
            f"{len(missing)} cortical regions are cut or by the lesion, and get no figures. "
            "Treat them as missing data."
        )
    images = {"structures": grid.with_data(regions.where(regions > 0, numbers)[None])}
    hemispheres, mean_mm, bids = found.hemispheres, None, dict[str, str]()
    written = surface_files(hemispheres)
    if found.thickness_mm is not None:
        images["thickness"] = grid.with_data((found.thickness_mm * (regions > 0))[None])
        thickness = torch.cat([each.thickness_mm.detach() for each in hemispheres.values()])
        mean_mm = round(float(thickness.sum() / (thickness > 0).sum()), 4)
        bids = {"thickness": "desc-cortex_thickness", **written.bids}
    rows = {table: found.figures[quantity] | missing for table, quantity in TABLES.items()}
    rows["thickness"] = {"mean": mean_mm} | rows["thickness"]
    quality = {s: {"defects": h.defects, "fit": round(h.fit, 4)} for s, h in hemispheres.items()}
    return Finding(
        summary={
            "thickness_mm": rows["thickness"],
            "cortex_ml": rows["cortex"],
            "area_mm2": rows["area"],
            "surfaces": quality or None,
        },
        images=images,
        files=written.files,
        names={"structures": structures.NAMES | NAMES},
        rows=rows,
        bids=bids,
        warnings=warnings,
        figures=cortex_figures(
            head, grid.with_data(regions[None]), images.get("thickness"), rows, hemispheres
        ),
        product=hemispheres or None,
    )


class Cortex(nn.Module):
    """Reconstructs the surfaces. Where it cannot, it gives only the regions and their volumes."""

    needs: tuple[str, ...] = ("structures",)

    def __init__(self) -> None:
        super().__init__()
        self.space = SpatialNormalisation()
        self.ribbon = load_bundled(RibbonNetwork(), "ribbon")
        self.fsaverage = load_fsaverage()

    def hemispheres(self, head: Head) -> dict[str, Hemisphere]:
        """`lh` and `rh`. Gradients reach the tissue fractions, and through them the image."""
        with torch.no_grad():
            warp = self.space.warp_of(head)[0]
        return self._on_surfaces(head, warp).hemispheres

    def _on_surfaces(self, head: Head, warp: Warp) -> _Regions:
        fractions, shape = filled_fractions(head, self.ribbon), head.corrected.shape
        lesion = head.corrected.with_data(dilate(head.abnormal)[None].to(fractions.data))
        templates = cast(Mapping[str, Fsaverage], self.fsaverage)
        hemispheres, nearest = reconstruct(fractions, lesion, warp, templates)
        hemispheres = {s: _with_painted_regions(head, s, h) for s, h in hemispheres.items()}
        nearest = pick(nearest, shape)
        # The tissue's label also takes in dura and thin blades of WM, which the surfaces leave out.
        is_between = (resize(fractions.data[0].detach(), shape) > 0.5) & (nearest >= 0)
        around = torch.cat([each.regions for each in hemispheres.values()])[nearest] * is_between
        thickness = _thickness_map(hemispheres, nearest)
        return _Regions(around, _figures(hemispheres), thickness, hemispheres)

    def _without_surfaces(self, head: Head, warp: Warp) -> _Regions:
        fractions = sheet_fractions(head)
        around = voxel_regions(fractions, warp, in_brain_box(self.space.template.regions))
        is_left = resize(head.anatomy[LEFT].detach(), around.shape) > 0.5
        sided = _with_painted_voxels(head, around + torch.where(is_left, LEFT_BASE, RIGHT_BASE))
        ml = (sums_by_label(sided, fractions.data[0].detach(), LABELS) * head.voxel_ml).tolist()
        volumes: Row = {name: round(ml[number], 4) for number, (name, _) in NAMES.items()}
        return _Regions(around, _figures({}) | {"volume_ml": volumes})

    def forward(self, head: Head) -> Finding:
        warp, warnings = self.space.warp_of(head)
        slice_mm = max(head.corrected.spacing_mm)
        try:
            if slice_mm > THICKEST_SLICE_MM:
                raise SurfaceError(
                    f"slices of {slice_mm:.1f} mm are too thick, and they take 2 mm or less"
                )
            if _cut_sides(head):
                raise SurfaceError("the field of view cuts the cortex")
            found = self._on_surfaces(head, warp)
            warnings += _flags(found.hemispheres)
        except (ValueError, RuntimeError, IndexError, MemoryError) as error:
            # A failed surface must not cost the subject its other results.
            found = self._without_surfaces(head, warp)
            warnings.append(
                f"No cortical surfaces, and so no thickness or area, are given: {error}. The "
                "regions and their volumes come from the voxels. Use a 3D T1-weighted scan of the "
                "whole brain if there is one."
            )
        return _finding(head, found, warnings)
