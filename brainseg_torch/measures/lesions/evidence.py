"""The detector's inputs: intensities relative to normal WM, and the surrounding anatomy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT, ROW, rows_of
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import dilate, erode, seeded_pieces
from brainseg_torch.nn import lesions as rows

LOWER_PARTS = [ROW[key] for key in ("cerebellum", "cerebellar_wm", "stem", "fourth_ventricle")]
SURE, MOST_CSF = 0.7, 0.2
MIDLINE_UNCERTAINTY = 0.04  # The chance of the other side, about 6 mm from the midline.
REACH_VOXELS, FEWEST_WHITE_VOXELS = 2, 250  # Of the anatomy: 4 mm, and 2 ml.
DEPTH_VOXELS = 3  # A lesion's core lies under 6 mm of CSF, cortex and subcortical fibres.


@dataclass(frozen=True)
class Levels:
    """One channel's median intensity in each tissue, and the robust spread in white matter."""

    csf: float
    grey: float
    white: float
    spread: float

    @property
    def is_t1(self) -> bool:
        return self.csf < self.grey < 0.96 * self.white

    @property
    def is_flair(self) -> bool:
        return not self.is_t1 and self.csf < 0.85 * self.white


def tissue_levels(image: Tensor, anatomy: Tensor) -> Levels:
    """The tissue intensities of a corrected channel (X, Y, Z), where the prior is confident."""
    values = pick(image.detach(), anatomy.shape[1:])

    def within(probability: Tensor) -> Tensor:
        return values[probability >= SURE * probability.max()]

    csf, grey, white = (within(anatomy[ROW[key]]) for key in ("lateral_ventricle", "cortex", "wm"))
    spread = 1.4826 * (white - white.median()).abs().median()
    return Levels(*(float(v) for v in (csf.median(), grey.median(), white.median(), spread)))


def by_white_matter(anatomy: Tensor) -> Tensor:
    """Where a lesion can lie: in or near WM. Fat or a vein inside the mask is as bright as one."""
    inner = anatomy[rows_of("deep_gm", "wm")].sum(0) > 0.5
    near = dilate(seeded_pieces(inner, inner, FEWEST_WHITE_VOXELS), REACH_VOXELS)
    is_brain = anatomy[ROW["outer_csf"]] < MOST_CSF  # A venous sinus counts as CSF.
    return near & is_brain & erode(anatomy[ROW["background"]] < 0.5, DEPTH_VOXELS)


def image_rows(flair: Tensor | None, t1: Tensor | None, anatomy: Tensor, brain: Tensor) -> Tensor:
    """The first five rows of the evidence, from corrected channels (X, Y, Z)."""
    found = anatomy.new_zeros(rows.WHITE, *brain.shape)
    if flair is not None:
        level = tissue_levels(flair, anatomy)
        found[rows.FLAIR_RATIO] = (2.5 * (flair / level.white - 1)).clamp(-2.5, 4)
        # Lesions are brighter than cortex, so the unit scales with the scan's contrast.
        unit = max(level.grey - level.white, 0) + level.spread + 0.03 * level.white
        found[rows.FLAIR_SPREADS] = ((flair - level.white) / unit).clamp(-2, 4)
        found[rows.HAS_FLAIR] = 1
    if t1 is not None:
        level = tissue_levels(t1, anatomy)
        unit = (level.white - level.grey + 0.3 * (level.white - level.csf)) / 2
        found[rows.T1] = ((t1 - level.white) / unit).clamp(-3, 1)
        found[rows.HAS_T1] = 1
    return found * brain


def gather_evidence(
    flair: Tensor | None, t1: Tensor | None, anatomy: Tensor, brain: Tensor
) -> Tensor:
    """(ROWS, X, Y, Z) on the grid of the channels and of `brain`, a soft mask."""
    white, ventricles, cortex, nuclei = (
        anatomy[rows_of(name)].sum(0) for name in ("wm", "ventricle", "cortex", "deep_gm")
    )
    # The hypothalamus and the stem's core count as WM, but are grey and bright in a healthy FLAIR.
    midline = (anatomy[LEFT] * (1 - anatomy[LEFT]) / MIDLINE_UNCERTAINTY).clamp_max(1)
    grey = anatomy[ROW["ventral_dc"]] + midline * anatomy[ROW["stem"]]
    groups = white - grey, ventricles, cortex, nuclei + grey
    around = resize(torch.stack([*groups, anatomy[LOWER_PARTS].sum(0)]), brain.shape)
    return torch.cat([image_rows(flair, t1, anatomy, brain), around])
