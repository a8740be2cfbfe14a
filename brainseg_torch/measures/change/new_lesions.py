"""Lesions that a later visit has and the first has not."""

from dataclasses import replace

import torch

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import components, dilate
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.change.flow import Flow, unexplained
from brainseg_torch.measures.contract import Head
from brainseg_torch.preprocess.registration import blurred

# The least change in intensity: as a fraction of the brain's mean, and in SDs of the noise.
LEAST_GAIN, LEAST_SPREADS = 0.15, 4.0
LIKELY, UNLIKELY = 0.2, 0.3  # A lesion's probability at the later visit, and at the first.
SMALLEST_ML, STIFF_MM = 0.012, 7


def _maps(head: Head) -> Volume:
    """The channel that shows lesions, their probability, and the brain."""
    finding = head.findings["lesions"]
    image = finding.product.image.data[0]
    rows = image, finding.images["prob_lesion"].data[0], (head.labels > 0).to(image)
    return head.corrected.with_data(torch.stack(rows))


def find_new_lesions(flow: Flow, first: Head, later: Head) -> Volume | None:
    """A mask at 1 mm in the halfway space. None unless both visits show lesions in one contrast.

    Two lesion masks differ by many voxels even where nothing has changed. So a new lesion must also
    show as a change in intensity.
    """
    kinds = [head.findings["lesions"].product for head in (first, later)]
    if None in kinds or kinds[0].is_flair != kinds[1].is_flair:
        return None
    # The deformation is smoothed, or it would shrink a small new lesion until it vanished.
    grid, flow = flow.halfway.grid(1), replace(flow, shift=blurred(flow.shift, STIFF_MM))
    before, after = (flow.read(_maps(head), n, grid) for n, head in enumerate((first, later)))
    inside = (before[2] * after[2] > 0.99).to(before)
    mean = grid.with_data(gaussian_blur((before[:1] + after[:1]) / 2, (0.7,) * 3))
    gain = gaussian_blur(after[0] - before[0], (0.7,) * 3) * (1 if kinds[0].is_flair else -1)
    gain = unexplained(gain, mean, inside) * inside
    spread = 1.48 * gain[inside > 0].abs().median()
    grown = (gain > (LEAST_SPREADS * spread).clamp_min(LEAST_GAIN)) & dilate(after[1] > LIKELY)
    pieces = components(grown)[grown]
    sizes = pieces.bincount()
    was_there = pieces.bincount(before[1][grown]) / sizes.clamp_min(1)
    is_new = (sizes >= 1000 * SMALLEST_ML) & (was_there < UNLIKELY)
    return grid.with_data(grown.masked_scatter(grown, is_new[pieces])[None])
