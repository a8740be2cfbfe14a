"""The cortex's surfaces and regions, with their thickness, area and volume."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, PARTS
from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import pick
from brainseg_torch.core.morphology import dilate
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Finding, Head, Row
from brainseg_torch.measures.cortex.figures import cortex_figures
from brainseg_torch.measures.cortex.files import surface_files
from brainseg_torch.measures.cortex.fsaverage import SIDES, Fsaverage
from brainseg_torch.measures.cortex.hemispheres import Hemisphere, reconstruct
from brainseg_torch.measures.cortex.mesh import SurfaceError
from brainseg_torch.measures.cortex.regions import LEFT_BASE, NAMES, RIGHT_BASE, regions_of
from brainseg_torch.measures.cortex.ribbon import RibbonNetwork
from brainseg_torch.measures.cortex.thickness import THINNEST_MM, measure_sheet
from brainseg_torch.measures.cortex.tissues import filled_fractions, near_1_mm, sheet_fractions
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.measures.structures import measure as structures
from brainseg_torch.measures.structures.flags import CUT, TOUCHED_FRACTION, touched_by_lesion
from brainseg_torch.measures.structures.fractions import sided_names
from brainseg_torch.preprocess.diffeomorphic import Warp

THICKEST_SLICE_MM, THICKEST_FOR_SURFACES_MM = 2.05, 1.65
FEWEST_POINTS = 30
MOST_DEFECTS, POOR_FIT = 150, 0.7
LEFT_CORTEX, RIGHT_CORTEX = PARTS["cortex"].numbers
BASES = (LEFT_BASE, RIGHT_BASE)
LABELS = RIGHT_BASE + 100


@dataclass(frozen=True)
class _Points:
    """The white surface's points, with or without a mesh.

    Attributes:
        regions, thickness_mm, is_cortex: (N,). Only the cortex's thickness counts.
        nearest: (X, Y, Z) the number of the point nearest to each voxel by the cortex, or -1.
        volumes_ml, areas_mm2: By region's number.
    """

    regions: Tensor
    thickness_mm: Tensor
    is_cortex: Tensor
    nearest: Tensor
    volumes_ml: Tensor
    areas_mm2: Tensor | None = None
    hemispheres: dict[str, Hemisphere] = field(default_factory=dict)


def _sums(regions: Tensor, values: Tensor) -> Tensor:
    return sums_by_label(regions, values.detach(), LABELS).cpu()


def _by_name(values: Tensor | None) -> Row:
    return {
        name: None if values is None else round(float(values[number]), 4)
        for number, (name, _) in NAMES.items()
    }


def _mean_thickness(points: _Points) -> tuple[Tensor, Row]:
    """Each region's mean thickness: as a tensor by its number, and as a row by its name."""
    regions = points.regions * points.is_cortex
    counts, sums = _sums(regions, points.is_cortex), _sums(regions, points.thickness_mm)
    means = sums / counts.clamp_min(1)
    row: Row = {"mean": round(float(sums[1:].sum() / counts[1:].sum().clamp_min(1)), 4)}
    too_few = [name for number, (name, _) in NAMES.items() if counts[number] < FEWEST_POINTS]
    means_mm = means.to(points.thickness_mm.dtype).to(regions.device)
    return means_mm, row | _by_name(means) | dict.fromkeys(too_few)


def _cut_sides(head: Head) -> list[int]:
    flagged = head.findings["structures"].summary["structures_flagged"]
    sides = zip(sided_names(PARTS["cortex"]), BASES, strict=True)
    return [base for name, base in sides if flagged.get(name) == CUT]


def _damaged(head: Head, regions: Tensor, points: _Points) -> list[str]:
    """The regions next to the user's lesion, and all those of a hemisphere that the view cuts."""
    touched, cut = touched_by_lesion(head, regions, LABELS), _cut_sides(head)
    if points.hemispheres:  # A region within the lesion has vertices, and no voxels.
        lost, kept = (_sums(points.regions, each) for each in (~points.is_cortex, points.is_cortex))
        touched |= lost > TOUCHED_FRACTION * kept
    return [name for n, (name, _) in NAMES.items() if touched[n] or n // 1000 * 1000 in cut]


def _flags(hemispheres: dict[str, Hemisphere]) -> list[str]:
    return [
        f"The {side} hemisphere's surfaces are doubtful: they had {found.defects} topological "
        f"defects, and their folds match fsaverage's by {found.fit:.2f}. Check on the page that "
        "they follow the cortex. If not, leave out this side's thickness and area."
        for side, found in zip(("left", "right"), hemispheres.values(), strict=True)
        if found.defects > MOST_DEFECTS or found.fit < POOR_FIT
    ]


def _finding(head: Head, points: _Points, warnings: list[str]) -> Finding:
    grid, numbers = head.corrected, head.findings["structures"].images["structures"].data[0]
    around = points.regions.short()[points.nearest] * (points.nearest >= 0)
    is_left, is_right = numbers == LEFT_CORTEX, numbers == RIGHT_CORTEX
    bases = LEFT_BASE * is_left.short() + RIGHT_BASE * is_right.short()
    regions = (around % LEFT_BASE + bases) * ((is_left | is_right) & (around > 0))
    missing = dict.fromkeys(_damaged(head, regions, points))
    if missing:
        warnings.append(
            f"{len(missing)} cortical regions are cut or by the lesion, and get no figures. "
            "Treat them as missing data."
        )
    images = {"structures": grid.with_data(regions.short().where(regions > 0, numbers)[None])}
    means, thickness = _mean_thickness(points)
    if max(grid.spacing_mm) > THICKEST_SLICE_MM:
        thickness = dict.fromkeys(thickness)
        warnings.append(
            f"Slices of {max(grid.spacing_mm):.1f} mm are too thick to measure the cortex's "
            "thickness, so none is given. That takes 2 mm or less, and surfaces 1.6 mm or less. "
            "Use a 3D T1-weighted scan if there is one."
        )
    else:  # A point that is no cortex takes its region's mean.
        values = points.thickness_mm.detach().where(points.is_cortex, means[points.regions])
        images["thickness"] = grid.with_data((values[points.nearest] * (regions > 0))[None])
    volumes, areas = _by_name(points.volumes_ml) | missing, _by_name(points.areas_mm2) | missing
    rows = {"thickness": thickness | missing, "cortex": volumes, "area": areas}
    hemispheres, written = points.hemispheres, surface_files(points.hemispheres)
    quality = {s: {"defects": h.defects, "fit": round(h.fit, 4)} for s, h in hemispheres.items()}
    return Finding(
        summary={
            "thickness_mm": rows["thickness"],
            "cortex_ml": volumes,
            "area_mm2": areas,
            "surfaces": quality or None,
        },
        images=images,
        files=written.files,
        names={"structures": structures.NAMES | NAMES},
        rows=rows,
        bids={"thickness": "desc-cortex_thickness", **written.bids}
        if "thickness" in images
        else {},
        warnings=warnings,
        figures=cortex_figures(
            head, grid.with_data(regions[None]), images.get("thickness"), rows, hemispheres
        ),
        product=hemispheres or None,
    )


class Cortex(nn.Module):
    """Reconstructs the surfaces. Where it cannot, it measures the cortex from points alone."""

    needs: tuple[str, ...] = ("structures",)

    def __init__(self) -> None:
        super().__init__()
        self.space = SpatialNormalisation()
        self.ribbon = load_bundled(RibbonNetwork(), "ribbon")
        self.fsaverage = load_bundled(nn.ModuleDict({s: Fsaverage() for s in SIDES}), "fsaverage")

    def hemispheres(self, head: Head) -> dict[str, Hemisphere]:
        """`lh` and `rh`. Gradients reach the tissue fractions, and through them the image."""
        with torch.no_grad():
            warp = self.space.warp_of(head)[0]
        return self._on_surfaces(head, warp).hemispheres

    def _on_surfaces(self, head: Head, warp: Warp) -> _Points:
        fractions = filled_fractions(head, self.ribbon)
        lesion = head.corrected.with_data(dilate(head.abnormal)[None].to(fractions.data))
        templates = cast(Mapping[str, Fsaverage], self.fsaverage)
        hemispheres, nearest = reconstruct(fractions, lesion, warp, templates)
        both = hemispheres.values()
        regions = torch.cat(
            [(h.regions + base) * (h.regions > 0) for h, base in zip(both, BASES, strict=True)]
        )
        thickness = torch.cat([h.thickness_mm for h in both])
        return _Points(
            regions,
            thickness,
            thickness > 0,
            pick(nearest, head.corrected.shape),
            _sums(regions, torch.cat([h.volume_ml for h in both])),
            _sums(regions, torch.cat([h.area_mm2 for h in both])),
            hemispheres,
        )

    def _without_surfaces(self, head: Head, warp: Warp) -> _Points:
        """Without a mesh: rays give the thickness, and the MNI template's atlas the regions."""
        fractions = sheet_fractions(head)
        sheet = measure_sheet(near_1_mm(fractions))
        if len(sheet.thickness_mm) < FEWEST_POINTS:
            raise InputError("has no white matter around which a cortex could be measured.")
        left = head.corrected.with_data(head.anatomy[LEFT, None]).sample(sheet.points_mm)[0]
        regions = regions_of(sheet, warp, in_brain_box(self.space.template.regions))
        regions = regions + torch.where(left > 0.5, LEFT_BASE, RIGHT_BASE)
        nearest = pick(sheet.nearest, fractions.shape)
        is_cortex = (sheet.thickness_mm > THINNEST_MM) & (
            fractions.sample(sheet.points_mm + sheet.normals)[0] > 0.3
        )
        volumes = _sums(regions[nearest] * (nearest >= 0), fractions.data[0]) * head.voxel_ml
        return _Points(regions, sheet.thickness_mm, is_cortex, nearest, volumes)

    def forward(self, head: Head) -> Finding:
        warp, warnings = self.space.warp_of(head)
        slice_mm, notes = max(head.corrected.spacing_mm), list[str]()
        try:
            if slice_mm > THICKEST_FOR_SURFACES_MM:
                raise SurfaceError(f"they take slices of 1.6 mm or less, not {slice_mm:.1f} mm")
            if _cut_sides(head):
                raise SurfaceError("the field of view cuts the cortex")
            points = self._on_surfaces(head, warp)
            warnings += _flags(points.hemispheres)
        except (ValueError, RuntimeError, IndexError, MemoryError) as error:
            # A failed surface must not cost the subject its other results.
            points = self._without_surfaces(head, warp)
            if slice_mm <= THICKEST_SLICE_MM:
                (notes if slice_mm > THICKEST_FOR_SURFACES_MM else warnings).append(
                    f"No cortical surfaces or areas are given: {error}. The thickness and regions "
                    "come from the voxels, so do not pool them with those from surfaces."
                )
        return replace(_finding(head, points, warnings), notes=notes)
