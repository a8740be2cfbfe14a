"""How a later visit differs from the first.

Subtracting two volumes would add up the noise of both segmentations. So each structure is segmented
once, as the mean of both visits, and its change is the Jacobian determinant of the deformation,
integrated over it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS, rows_of
from brainseg_torch.core.devices import in_float64
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import components
from brainseg_torch.core.surround import without_face
from brainseg_torch.core.tissues import CSF, GM
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.change.flow import IMAGE_MM, Flow
from brainseg_torch.measures.change.new_lesions import find_new_lesions
from brainseg_torch.measures.change.visits import LEAST_LIKENESS
from brainseg_torch.measures.contract import Figure, Finding, Head, Row
from brainseg_torch.measures.lesions.evidence import tissue_levels
from brainseg_torch.measures.structures.fractions import (
    ALL_PARTS,
    MEMBERS,
    sharpened_fractions,
    sided_names,
)
from brainseg_torch.measures.structures.measure import REPORTED

Sizes = Mapping[str, float | None]
SHOWN_PERCENT = 10
VOXEL_RATIO, CONTRAST_GAP = 1.15, 0.1  # Beyond these, two protocols differ.
VENTRICLES = list(PARTS)[rows_of("ventricle")]
IN_TABLE = (
    "brain_volume_change_percent",
    "ventricle_volume_change_percent",
    "scale_correction_percent",
)
USUAL_DRIFT = 1.5  # Percent of volume.
NO_SKULL = (
    "The visits do not both show a skull, so any drift of the scanner's scale counts as change."
)
GROWTH = (
    "That was taken for growth, and counts as change. If this is an adult, run again with their "
    "age and --overwrite, so that it is taken for the scanner's drift."
)
DRIFT = (
    "That was taken for the scanner's drift, and left out of the changes. If this is a child, run "
    "again with their age and --overwrite, so that it counts as growth."
)
MISMATCHES = {
    "different": "The visits look like different people: the folds of this brain are another "
    "person's. The changes then mean nothing.",
    "mirrored": "One of the visits is mirrored, with left and right swapped. As between different "
    "people, the changes then mean nothing.",
}


def _percent(weight: Tensor, sizes: tuple[Tensor, Tensor]) -> float | None:
    """Symmetrised percent change, so that swapping the visits only changes the sign."""
    first, later = (float(in_float64(weight * size).sum()) for size in sizes)
    return round(200 * (later - first) / (later + first), 4) if first + later > 1 else None


def _parts(head: Head, groups: Sequence[Sequence[str]]) -> Volume:
    """The fractions of some groups of `ALL_PARTS`, and then the left side."""
    coarse = sharpened_fractions(head.anatomy)
    parts = coarse.fractions(head.fractions)
    sums = (torch.stack([parts[key] for key in keys]).sum(0) for keys in groups)
    return head.corrected.with_data(torch.stack([*sums, coarse.left]))


def _brain(head: Head) -> Volume:
    """GM and WM, with a border as sharp as the deformation's."""
    return head.corrected.with_data(head.fractions[GM:].sum(0)[None]).resampled(IMAGE_MM)


def _differences(flow: Flow, first: Sizes, later: Sizes, power: float = 1) -> Row:
    """Differences of volumes, corrected for scanner drift. For lengths, `power` is 1/3."""
    before, after = (scale**-power for scale in flow.drift)
    pairs = ((name, first.get(name), value) for name, value in later.items())
    return {
        name: None if a is None or b is None else round(after * b - before * a, 4)
        for name, a, b in pairs
    }


def _flags(flow: Flow, first: Head, later: Head) -> list[str]:
    sizes = [sorted(head.images[0].spacing_mm) for head in (first, later)]
    levels = [tissue_levels(head.corrected.data[0], head.anatomy) for head in (first, later)]
    contrasts = [torch.tensor([level.grey, level.csf / 2]) / level.white for level in levels]
    differing = {
        "voxel size": any(max(a / b, b / a) > VOXEL_RATIO for a, b in zip(*sizes, strict=True)),
        "contrast": (contrasts[0] - contrasts[1]).abs().max() > CONTRAST_GAP,
        "number of channels": len(first.images) != len(later.images),
    }
    flags = [MISMATCHES[flow.match]] if flow.match in MISMATCHES else []
    if causes := [name for name, differs in differing.items() if differs]:
        flags.append(
            f"The visits' protocols differ in {' and '.join(causes)}, which can pass for change. "
            "Compare this pair only with pairs that have the same protocols."
        )
    if flow.likeness < LEAST_LIKENESS and not flags:
        flags.append(
            f"Once aligned, the visits' images correlate at only {flow.likeness:.2f}, so their "
            "changes are unreliable. Look for motion, noise or another contrast."
        )
    return flags


def _scale(flow: Flow) -> dict[str, Any]:
    """The skull's change in volume. Only drift has been removed from the other changes."""
    if flow.skull is None:
        return {"notes": [NO_SKULL] if flow.match == "same" else []}
    first, later = flow.skull
    percent = round(200 * (later - first) / (later + first), 4)
    found = f"The skull's volume differs by {percent:+.1f}%."
    if flow.has_grown:
        entry = {"scale_correction_percent": 0.0, "skull_growth_percent": percent}
        return entry | {"notes": [f"{found} {GROWTH}"]}
    notes = [f"{found} {DRIFT}"] * (abs(percent) > USUAL_DRIFT)
    return {"scale_correction_percent": percent, "notes": notes}


def _figure(flow: Flow, sizes: tuple[Tensor, Tensor], inside: Tensor) -> Figure:
    percent = gaussian_blur(200 * (sizes[1] - sizes[0]) / (sizes[0] + sizes[1]), (2,) * 3)
    shown = flow.mean.with_data((percent * inside)[None])
    overlay = shown.with_data(shown.data * (shown.data.abs() > SHOWN_PERCENT / 5))
    caption = (
        "Local change of volume since the first visit, in percent: blue has shrunk, and red has "
        f"grown. Under {SHOWN_PERCENT / 5:g}% is not coloured."
    )
    image = without_face(flow.mean, flow.mean.with_data(inside[None]))
    return Figure("Change", caption, image, overlay, None, (-SHOWN_PERCENT, SHOWN_PERCENT))


def _lesion_change(flow: Flow, first: Head, later: Head) -> tuple[dict[str, Any], list[Figure]]:
    loads = [
        {"volume_ml": h.findings["lesions"].summary["lesions"]["volume_ml"]} for h in (first, later)
    ]
    entry: dict[str, Any] = {
        "volume_change_ml": _differences(flow, loads[0], loads[1])["volume_ml"]
    }
    new = find_new_lesions(flow, first, later)
    if new is None:
        return entry | {"new_count": None, "new_volume_ml": None, "new": None}, []
    pieces, places = components(new.data[0])[new.data[0]] - 1, new.data[0].nonzero()
    sizes = pieces.bincount()
    centres = places.new_zeros(len(sizes), 3).index_add_(0, pieces, places) / sizes[:, None]
    order = sizes.argsort(descending=True, stable=True)
    world = transform(flow.halfway.to_visits[1].cpu().double() @ new.affine, centres[order].T).T
    listed = [
        {"volume_ml": size / 1000, "centre_mm": [round(mm, 1) for mm in centre]}
        for size, centre in zip(sizes[order].tolist(), world.tolist(), strict=True)
    ]
    entry |= {"new_count": len(listed), "new_volume_ml": int(sizes.sum()) / 1000, "new": listed}
    shown = later.findings["lesions"].product.image
    image, overlay = new.with_data(flow.read(shown, 1, new)), new.with_data(new.data.byte())
    brain = later.corrected.with_data((later.labels > 0)[None].float())
    image = without_face(image, new.with_data(flow.read(brain, 1, new) > 0.5))
    caption = f"{len(listed)} since the first visit, largest first."
    cuts = centres[order].long().tolist()
    return (
        entry,
        [Figure("New lesions", caption, image, overlay, {1: (0, 255, 120)}, centres=cuts)],
    )


def measure_change(flow: Flow, first: Head, later: Head) -> Finding:
    """The brain's and the ventricles' change, and that of each measure which both visits have."""
    grid = flow.mean
    keys = [
        key
        for key, part in ALL_PARTS.items()
        if part in REPORTED and "structures" in later.findings
    ]
    groups = VENTRICLES, MEMBERS[CSF], *([key] for key in keys)
    before, after = (flow.read(_parts(h, groups), n, grid) for n, h in enumerate((first, later)))
    (ventricles, csf, *fractions, left), sizes = (before + after) / 2, flow.volumes()
    brain = (flow.read(_brain(first), 0, grid) + flow.read(_brain(later), 1, grid))[0] / 2
    entry: dict[str, Any] = {
        "brain_volume_change_percent": _percent(brain, sizes),
        "ventricle_volume_change_percent": _percent(ventricles, sizes),
        **_scale(flow),
        "likeness": round(flow.likeness, 4),
        "warnings": _flags(flow, first, later),
    }
    figures = [_figure(flow, sizes, brain + csf > 0.5)]
    if "structures" in later.findings:
        known = _differences(
            flow, *(h.findings["structures"].summary["structures_ml"] for h in (first, later))
        )
        entry["structures_change_percent"] = {
            name: None if known[name] is None else _percent(fraction * side, sizes)
            for part, fraction in zip(map(ALL_PARTS.__getitem__, keys), fractions, strict=True)
            for name, side in zip(
                sided_names(part), (left, 1 - left) if len(part.numbers) > 1 else (1,), strict=True
            )
        }
    if "protocol" in later.findings:
        entry["structures_change_ml"] = _differences(
            flow, *(h.findings["protocol"].summary["structures_ml"] for h in (first, later))
        )
    on_surface = Finding()
    if "cortex" in later.findings:
        from brainseg_torch.measures.cortex.files import thickness_change

        on_surface = thickness_change(first.findings["cortex"], later.findings["cortex"])
        old, new = (h.findings["cortex"].summary["thickness_mm"] for h in (first, later))
        entry["thickness_change_mm"] = _differences(flow, old, new, 1 / 3)
    if "lesions" in later.findings:
        entry["lesions"], shown = _lesion_change(flow, first, later)
        figures += shown
    row = {name: value for name, value in entry.items() if name in IN_TABLE}
    return Finding(
        {"change": entry},
        rows={"change": row},
        warnings=entry["warnings"],
        figures=figures,
        files=on_surface.files,
        bids=on_surface.bids,
    )
