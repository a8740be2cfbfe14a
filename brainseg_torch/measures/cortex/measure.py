"""The cortex's regions, with their volumes and thickness."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, PARTS
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.tissues import GM, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Figure, Finding, Head, Row
from brainseg_torch.measures.cortex.regions import LEFT_BASE, NAMES, REGIONS, RIGHT_BASE, regions_of
from brainseg_torch.measures.cortex.thickness import THINNEST_MM, Sheet, measure_sheet
from brainseg_torch.measures.mni.measure import StandardSpace
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.measures.structures import measure as structures
from brainseg_torch.measures.structures.doubts import CUT, touched_by_lesion
from brainseg_torch.measures.structures.shares import MEMBERS, shares_of, sided_names

THICKEST_SLICE_MM = 2.05
NEAR_1_MM = (0.8, 1.3)  # Other scans are resampled to 1 mm.
FEWEST_POINTS = 30
LEFT_CORTEX, RIGHT_CORTEX = PARTS["cortex"].numbers
LABELS = RIGHT_BASE + 100


def _sheet_fractions(head: Head) -> Volume:
    """The cerebral cortex, and what it wraps: white matter with the grey that lies within that."""
    shares = dict(zip(MEMBERS[GM], shares_of(head.anatomy).by_tissue[GM], strict=True))
    within = ("hypointensity", "plexus", "putamen", "caudate", "pallidum", "thalamus", "accumbens")
    coarse = torch.stack([shares["cortex"], torch.stack([shares[key] for key in within]).sum(0)])
    fractions = resize(coarse, head.labels.shape) * head.fractions[GM]
    fractions[1] += head.fractions[WM]
    return head.corrected.holding(fractions)


def _means(sheet: Sheet, regions: Tensor) -> tuple[Tensor, Row]:
    """The thickness by region's number, and by name, over the points whose region is above 0."""
    counts, sums = regions.bincount(minlength=LABELS), regions.bincount(sheet.thickness_mm, LABELS)
    means = sums / counts.clamp_min(1)
    row: Row = {"mean": round(float(sums[1:].sum() / counts[1:].sum().clamp_min(1)), 4)}
    for number, (name, _) in NAMES.items():
        row[name] = round(float(means[number]), 4) if counts[number] >= FEWEST_POINTS else None
    return means, row


def _sided(head: Head, sheet: Sheet, regions: Tensor) -> Tensor:
    left = head.corrected.holding(head.anatomy[LEFT, None]).sample(sheet.points_mm)[0]
    return regions + torch.where(left > 0.5, LEFT_BASE, RIGHT_BASE)


def _rows(volumes: Mapping[str, float | None], thickness: Row) -> list[list[str]]:
    rows = [["Region", "Left (mm)", "Right (mm)", "Left (ml)", "Right (ml)"]]
    for name in REGIONS.values():
        found = [each.get(f"ctx-{s}-{name}") for each in (thickness, volumes) for s in ("lh", "rh")]
        rows.append([name, *("n/a" if value is None else f"{value:.2f}" for value in found)])
    return rows


def _damaged(head: Head, regions: Tensor) -> list[str]:
    """The regions that lie by the user's lesion, and all those of a side that the view cuts."""
    flagged = head.findings["structures"].summary["structures_flagged"]
    sides = zip(sided_names(PARTS["cortex"]), (LEFT_BASE, RIGHT_BASE), strict=True)
    cut = [base for name, base in sides if flagged.get(name) == CUT]
    touched = touched_by_lesion(head, regions, LABELS)
    return [name for n, (name, _) in NAMES.items() if touched[n] or n // 1000 * 1000 in cut]


def _figures(
    head: Head, regions: Volume, thickness: Volume | None, rows: list[list[str]]
) -> list[Figure]:
    image, (x, y, z) = head.corrected, regions.shape
    centres, colours = [(x * 2 // 5, y // 2, z * 3 // 5)], {n: rgb for n, (_, rgb) in NAMES.items()}
    figures = [
        Figure(
            "Cortical regions",
            "By the DKT protocol.",
            image,
            regions,
            colours,
            (0, 1),
            centres,
            rows,
        )
    ]
    if thickness is not None:
        figures.insert(
            0,
            Figure(
                "Cortical thickness", "In millimetres.", image, thickness, None, (1, 4), centres
            ),
        )
    return figures


class Cortex(nn.Module):
    """Carries the template's regions onto the white surface, and from there into the cortex."""

    needs: tuple[str, ...] = ("structures",)

    def __init__(self) -> None:
        super().__init__()
        self.space = StandardSpace()

    def forward(self, head: Head) -> Finding:
        warp, warnings = self.space.warp_of(head)
        grid, fractions = head.corrected, _sheet_fractions(head)
        is_even = all(NEAR_1_MM[0] < mm < NEAR_1_MM[1] for mm in grid.spacing_mm)
        sheet = measure_sheet(fractions if is_even else fractions.resampled(1))
        if len(sheet.thickness_mm) < FEWEST_POINTS:
            raise InputError("has no white matter around which a cortex could be measured.")
        at_points = _sided(
            head, sheet, regions_of(sheet, warp, in_brain_box(self.space.template.regions))
        )
        nearest = pick(sheet.nearest, grid.shape)
        around = at_points[nearest] * (nearest >= 0)
        numbers = head.findings["structures"].images["structures"].data[0]
        is_left, is_right = numbers == LEFT_CORTEX, numbers == RIGHT_CORTEX
        regions = (around % LEFT_BASE + LEFT_BASE * is_left + RIGHT_BASE * is_right) * (
            (is_left | is_right) & (around > 0)
        )
        sums = (
            around.flatten().bincount(fractions.data[0].flatten().double(), LABELS) * head.voxel_ml
        )
        missing = dict.fromkeys(_damaged(head, regions))
        if missing:
            warnings.append(
                f"{len(missing)} cortical regions are cut or by the lesion, and get no figures."
            )
        volumes = {name: round(float(sums[n]), 4) for n, (name, _) in NAMES.items()} | missing
        images = {"structures": grid.holding(regions.short().where(regions > 0, numbers)[None])}
        is_cortex = (sheet.thickness_mm > THINNEST_MM) & (
            fractions.sample(sheet.points_mm + sheet.normals)[0] > 0.3
        )
        means, thickness = _means(sheet, at_points * is_cortex)
        if max(grid.spacing_mm) > THICKEST_SLICE_MM:
            thickness = dict.fromkeys(thickness)
            warnings.append(
                f"Slices of {max(grid.spacing_mm):.1f} mm are too thick to measure the cortex's "
                "thickness, so none is given. That takes 2 mm or less."
            )
        else:  # A point that is no cortex takes its region's mean.
            values = sheet.thickness_mm.where(is_cortex, means[at_points])
            images["thickness"] = grid.holding((values[nearest] * (regions > 0))[None])
        thickness |= missing
        return Finding(
            summary={"thickness_mm": thickness, "cortex_ml": volumes},
            images=images,
            names={"structures": structures.NAMES | NAMES},
            rows={"thickness": thickness, "cortex": volumes},
            bids={"thickness": "desc-cortex_thickness"} if "thickness" in images else {},
            warnings=warnings,
            figures=_figures(
                head,
                grid.holding(regions[None]),
                images.get("thickness"),
                _rows(volumes, thickness),
            ),
        )
