"""Divide each tissue's partial volume fraction among the structures that are made of it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT, PARTS, ROW, Part, rows_of
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import bounding_box, dilate
from brainseg_torch.measures.contract import Head

# Voxels that are labelled GM where the prior expects none are named after where they lie.
STRAYS = {
    "plexus": Part("choroid-plexus", "cortex", (31, 63), (0, 200, 200)),
    "vessel": Part("vessel", "cortex", (30, 62), (160, 32, 240)),
    "hypointensity": Part("WM-hypointensities", "cortex", (77,), (200, 70, 255)),
}
STRAY_ODDS, NUCLEUS_ODDS = 0.02, 0.7
VESSEL_ODDS = 0.3  # Vessels and membranes are common outside the brain.
SHARPNESS = 3  # Without sharpening, each of `STRAYS` would gain a little volume from every voxel.
_KEYS = list(PARTS)
# The structures of CSF, of GM and of WM.
MEMBERS = (
    _KEYS[rows_of("outer_csf", "ventricle")],
    [*_KEYS[rows_of("cortex", "deep_gm")], *STRAYS],
    _KEYS[rows_of("wm")],
)
ALL_PARTS = {key: (PARTS | STRAYS)[key] for keys in MEMBERS for key in keys}


def sided_names(part: Part) -> list[str]:
    """One name for each of the part's numbers."""
    return [part.name] if len(part.numbers) == 1 else [f"Left-{part.name}", f"Right-{part.name}"]


def largest_fraction(fractions: Tensor, region: Tensor) -> Tensor:
    """Within a region (X, Y, Z), which of some coarser maps (M, ...) that sum to 1 is the largest.

    Most structures are small, so each is interpolated only over the box in which it could win.
    """
    near = dilate(resize(region.to(fractions), fractions.shape[1:]) > 0)
    best, index = fractions.new_zeros(region.shape), torch.zeros_like(region, dtype=torch.uint8)
    for row, fraction in enumerate(fractions):
        if not (able := near & (fraction >= 1 / len(fractions) - 1e-6)).any():
            continue
        cells = zip(bounding_box(able, (1, 1, 1)), region.shape, fraction.shape, strict=True)
        x, y, z = (slice(part.start * n // m, -(-part.stop * n // m)) for part, n, m in cells)
        values = resize(fraction, region.shape, (x, y, z))
        index[x, y, z].masked_fill_(values > best[x, y, z], row)
        best[x, y, z] = best[x, y, z].maximum(values)
    return index


@dataclass(frozen=True)
class StructureFractions:
    """Per tissue, the probabilities (members, ...) of its `MEMBERS`; and that of the left side."""

    by_tissue: tuple[Tensor, ...]
    left: Tensor

    def fractions(self, tissues: Tensor) -> dict[str, Tensor]:
        """Each structure's fraction on this coarse grid, given the tissue fractions on any grid."""
        coarse = resize(tissues, self.left.shape)
        return {
            key: proportion * fraction
            for keys, proportions, fraction in zip(MEMBERS, self.by_tissue, coarse, strict=True)
            for key, proportion in zip(keys, proportions, strict=True)
        }

    def volumes_ml(self, tissues: Tensor, voxel_ml: float) -> dict[str, Tensor]:
        """By FreeSurfer's names. They add up to the tissues' volumes."""
        volumes: dict[str, Tensor] = {}
        scale = voxel_ml * tissues[0].numel() / self.left.numel()
        for key, fraction in self.fractions(tissues).items():
            names = sided_names(ALL_PARTS[key])
            sides = [torch.ones_like(self.left)] if len(names) == 1 else [self.left, 1 - self.left]
            volumes |= {n: (fraction * s).sum() * scale for n, s in zip(names, sides, strict=True)}
        return volumes

    def numbers(self, labels: Tensor) -> Tensor:
        """FreeSurfer's numbers (X, Y, Z) for tissue labels. Each voxel keeps its tissue."""
        rows, first = torch.zeros_like(labels), 1
        for label, fractions in enumerate(self.by_tissue, 1):
            rows += (largest_fraction(fractions, labels == label) + first) * (labels == label)
            first += len(fractions)
        pairs = [(0, 0), *((part.numbers[-1], part.numbers[0]) for part in ALL_PARTS.values())]
        table = torch.tensor(pairs, dtype=torch.int16, device=labels.device).flatten()
        index = (2 * rows + (resize(self.left, labels.shape) > 0.5)).int()
        return table.index_select(0, index.flatten()).view_as(labels)


def sharpened_fractions(anatomy: Tensor) -> StructureFractions:
    """From the structures' probabilities (P + 1, X, Y, Z)."""
    expected = {key: anatomy[row] for key, row in ROW.items()}
    white, ventricles = anatomy[rows_of("wm")].sum(0), anatomy[rows_of("ventricle")].sum(0)
    # GM voxels near cortex go to cortex. Those near a nucleus go to it only if the prior favours it
    # over the surrounding tissue.
    nuclei = anatomy[ROW["hippocampus"] : rows_of("deep_gm").stop].sum(0)
    by_nucleus = nuclei / (nuclei + expected["cortex"] + expected["cerebellum"] + 1e-9)
    expected["plexus"] = ventricles
    expected["vessel"] = (VESSEL_ODDS + by_nucleus / 2) * (
        expected["outer_csf"] + expected["background"]
    )
    expected["hypointensity"] = (STRAY_ODDS + NUCLEUS_ODDS * by_nucleus) * white
    stacks = (torch.stack([expected[key] for key in keys]) + 1e-12 for keys in MEMBERS)
    sharp = ((stack / stack.amax(0)).clamp_min(1e-6) ** SHARPNESS for stack in stacks)
    return StructureFractions(tuple(stack / stack.sum(0) for stack in sharp), anatomy[LEFT])


def proportional_fractions(anatomy: Tensor) -> StructureFractions:
    """From the prior network's anatomy, which holds fractions already and needs no sharpening."""
    expected = {key: anatomy[row] for key, row in ROW.items()}
    expected["plexus"] = anatomy[rows_of("ventricle")].sum(0)
    expected["vessel"] = expected["outer_csf"] + expected["background"]
    expected["hypointensity"] = anatomy[rows_of("wm")].sum(0)
    grey = anatomy[rows_of("cortex", "deep_gm")].sum(0)
    for key in STRAYS:  # They count only where next to no grey matter is expected.
        expected[key] = expected[key] * (STRAY_ODDS - grey / 4).clamp_min(0)
    stacks = (torch.stack([expected[key] for key in keys]) + 1e-12 for keys in MEMBERS)
    return StructureFractions(tuple(stack / stack.sum(0) for stack in stacks), anatomy[LEFT])


def coarse_fractions(head: Head, anatomy: Tensor | None = None) -> StructureFractions:
    """From a head's anatomy, or from a refined one."""
    prepared = head.segmentation.prepared
    is_sharp = prepared.anatomy is None or prepared.anatomy_is_fractions
    divide = proportional_fractions if is_sharp else sharpened_fractions
    return divide(head.anatomy if anatomy is None else anatomy)
