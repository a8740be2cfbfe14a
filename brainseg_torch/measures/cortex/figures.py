"""What the cortex shows on the scan's page."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Figure, Head, Row
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.regions import NAMES, REGIONS


@dataclass(frozen=True)
class ThicknessFigure(Figure):
    """A thickness map, and the surfaces that it was measured between."""

    hemispheres: Mapping[str, Hemisphere] = field(default_factory=dict)


def _region_rows(tables: Mapping[str, Row]) -> list[list[str]]:
    units = {"thickness": ("mm", 2), "cortex": ("ml", 2), "area": ("mm²", 0)}
    columns = [(key, *side) for key in units for side in (("lh", "Left"), ("rh", "Right"))]
    rows = [["Region", *(f"{side} ({units[key][0]})" for key, _, side in columns)]]
    for name in REGIONS.values():
        found = [(tables[key][f"ctx-{side}-{name}"], units[key][1]) for key, side, _ in columns]
        rows.append([name, *("n/a" if value is None else f"{value:.{n}f}" for value, n in found)])
    return rows


def cortex_figures(
    head: Head,
    regions: Volume,
    thickness: Volume | None,
    tables: Mapping[str, Row],
    hemispheres: Mapping[str, Hemisphere],
) -> list[Figure]:
    figure = Figure(
        "Cortical regions",
        "By the DKT protocol.",
        head.corrected,
        regions,
        {number: colour for number, (_, colour) in NAMES.items()},
        rows=_region_rows(tables),
        names={number: name for number, (name, _) in NAMES.items()},
        is_on=not hemispheres,
    )
    if thickness is None:
        return [figure]
    quality = [
        ["Surfaces", "Left", "Right"],
        ["Topological defects, before repair", *(str(h.defects) for h in hemispheres.values())],
        [
            "Correlation of the folds with fsaverage",
            *(f"{h.fit:.2f}" for h in hemispheres.values()),
        ],
    ]
    shown = "Cortical thickness", "In millimetres.", head.corrected, thickness
    return [
        ThicknessFigure(*shown, limits=(1, 5), rows=quality, is_on=False, hemispheres=hemispheres),
        figure,
    ]
