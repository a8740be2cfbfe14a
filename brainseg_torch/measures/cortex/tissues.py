"""The tissues between which the cortex's surfaces run."""

from collections.abc import Iterable

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import along_axes, neighbour_mean, resize
from brainseg_torch.core.tissues import GM, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.edits import UNTOUCHED
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.cortex.ribbon import CorticalMaps, RibbonNetwork
from brainseg_torch.measures.edits import certain_labels, erased, is_painted_as, painted_structures
from brainseg_torch.measures.structures.fractions import MEMBERS, coarse_fractions

NEAR_1_MM = (0.8, 1.3)  # Other scans are resampled to 1 mm.
LOBES = 4  # Of the sinc, on each side.
NUCLEI = ("hypointensity", "plexus", "putamen", "caudate", "pallidum", "thalamus", "accumbens")
VENTRICLES, WHITE = ("lateral_ventricle", "inferior_ventricle"), ("wm", "ventral_dc")
# The white surface encloses these too, or the thin WM under the entorhinal cortex would tear.
LIMBIC = ("hippocampus", "amygdala")
LEAST_WM = 0.05  # Where the anatomy expects less WM than this, what is bright is an artery or fat.


def _total(maps: Iterable[Tensor]) -> Tensor:
    return torch.stack([*maps]).sum(0)


def _is_near_1_mm(maps: Volume) -> bool:
    return all(NEAR_1_MM[0] < mm < NEAR_1_MM[1] for mm in maps.spacing_mm)


def near_1_mm(maps: Volume) -> Volume:
    return maps if _is_near_1_mm(maps) else maps.resampled(1)


def lanczos_matrix(old: int, new: int) -> Tensor:
    """(new, old) weights of windowed-sinc interpolation over one field of view."""
    centres = (torch.arange(new) + 0.5) * old / new - 0.5
    distance = (centres[:, None] - torch.arange(old)) / max(old / new, 1)
    weights = distance.sinc() * (distance / LOBES).sinc() * (distance.abs() < LOBES)
    return weights / weights.sum(1, keepdim=True)


def sharply_near_1_mm(maps: Volume) -> Volume:
    """`near_1_mm` without the blur of linear interpolation, which would erase thin gyri."""
    if _is_near_1_mm(maps):
        return maps
    sizes = zip(maps.shape, maps.spacing_mm, strict=True)
    matrices = [lanczos_matrix(size, max(round(size * mm), 2)) for size, mm in sizes]
    return maps.with_data(along_axes(maps.data, matrices))


def _expected(head: Head) -> Tensor:
    """Two maps on the anatomy's grid, from 0 to 1.

    The first is the prior's WM nearby. The second is the seam between the WM and the hippocampus or
    amygdala. Some of its GM would count as cortex, and the white surface would dip into it.
    """
    white, limbic, ventricles = (
        _total(head.anatomy[ROW[key]] for key in keys) for keys in (WHITE, LIMBIC, VENTRICLES)
    )
    is_enclosed = (5 * (white + limbic + ventricles) - 2.5).clamp(0, 1)
    seam = (10 * limbic).clamp_max(1) * is_enclosed
    return torch.stack([neighbour_mean(white), seam])


def _edited(head: Head) -> Tensor:
    """(X, Y, Z) where the user has said what the tissue is, or that there is none."""
    return (certain_labels(head.edits, head.labels) > 0) | erased(head.edits, head.labels)


def cortical_maps(head: Head) -> tuple[CorticalMaps, Tensor]:
    """From the tissue fractions; and the last two of the `filled_fractions`."""
    coarse = coarse_fractions(head)
    by_key = {
        key: proportion
        for keys, stack in zip(MEMBERS, coarse.by_tissue, strict=True)
        for key, proportion in zip(keys, stack, strict=True)
    }
    (nearby_wm, seam), painted = _expected(head), painted_structures(head)
    csf, gm, wm = head.fractions

    def fine(values: Tensor) -> Tensor:
        return resize(values, head.labels.shape)

    def part(*keys: str) -> Tensor:
        """The share of its tissue that these structures have in each voxel."""
        found = fine(_total(by_key[key] for key in keys))
        if painted is None:
            return found
        return found.where(painted == UNTOUCHED, is_painted_as(painted, keys).to(found))

    def on_grid(values: Tensor) -> Tensor:
        return sharply_near_1_mm(head.corrected.with_data(values[None])).data

    # One map at a time, since the scan's voxels may be far finer than the result's.
    is_expected, seam = fine((nearby_wm / LEAST_WM).clamp_max(1)), fine(seam)
    if head.edits:
        edited = _edited(head)
        is_expected, seam = is_expected.masked_fill(edited, 1), seam.masked_fill(edited, 0)
    white = part(*WHITE) * is_expected
    filled = (part(*VENTRICLES) * csf).addcmul(part(*NUCLEI, *LIMBIC), gm).addcmul_(white, wm)
    filled = on_grid(filled.maximum(seam).masked_fill(head.abnormal, 1))
    # Unlike `wm`, it is without lesions.
    healthy = on_grid(white * head.segmentation.fractions[WM] * (1 - seam))
    cortex = on_grid(part("cortex") * gm * (1 - seam))
    rows = [cortex, filled, on_grid(fine(coarse.left)), on_grid(part(*LIMBIC) * gm), healthy]
    grid = sharply_near_1_mm(head.corrected)
    maps = torch.cat(rows).clamp(0, 1)
    most_white = resize(nearby_wm, grid.shape) / (2 * LEAST_WM)  # It is a half at `LEAST_WM`.
    fractions, voxel_mm = grid.with_data(maps[:2]), head.corrected.spacing_mm
    return CorticalMaps(fractions, grid.data, maps[4], voxel_mm, most_white, maps[2]), maps[2:4]


def filled_fractions(head: Head, network: RibbonNetwork) -> Volume:
    """Four fractions, in voxels of about 1 mm.

    They are of the cerebral cortex; of the white matter, filled with the ventricles, nuclei and
    lesions; of the left side; and of the hippocampus and amygdala, which the second includes.
    """
    maps, others = cortical_maps(head)
    refined = network(maps).data
    if head.edits:  # The network reads the image, and would draw again what the user has mended.
        edited = near_1_mm(head.corrected.with_data(_edited(head)[None].to(refined)))
        refined = refined.lerp(maps.fractions.data, edited.data)
    return maps.fractions.with_data(torch.cat([refined, others]))


def sheet_fractions(head: Head) -> Volume:
    """Without surfaces: the cerebral cortex, and white matter with the grey that lies within it."""
    proportions = dict(zip(MEMBERS[GM], coarse_fractions(head).by_tissue[GM], strict=True))
    coarse = torch.stack(
        [proportions["cortex"], torch.stack([proportions[key] for key in NUCLEI]).sum(0)]
    )
    fractions = resize(coarse, head.labels.shape) * head.fractions[GM]
    fractions[1] += head.fractions[WM]
    return head.corrected.with_data(fractions)
