"""Refine the border between grey and white matter from the image's intensities.

The tissue fractions have two faults there. They use one GM intensity for the whole brain, so
heavily myelinated cortex, which is brighter, is partly taken for WM. And they lose the thin blades
of WM in the gyri, which blur makes darker than other WM. We therefore scale the image between the
local GM and WM intensities, and sharpen it by unsharp masking. That raises a thin blade above a
half, and leaves the half level of a flat border where it is.
"""

import torch
from torch import Tensor

from brainseg_torch.core.filters import resize
from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.registration import blurred

LOCAL_MM = 6.0  # The Gaussian within which a tissue's intensity is averaged.
PURITY = 8  # A fraction to this power weighs the pure voxels alone.
# The unsharp mask. It was chosen against FreeSurfer's white surfaces.
FINE_MM, COARSE_MM, GAIN = 0.5, 1.3, 1.5
BRIGHTEST = 1.5  # What is brighter than this, with GM at 0 and WM at 1, is an artery or fat.
CONTRAST_TO_NOISE = (2.5, 4.0)  # The image counts for nothing at the first, and fully at the last.
# A voxel is near a tissue if the tissue's fraction, blurred by so many mm, reaches this value.
NEAR_CORTEX, NEAR_WHITE = (1.5, 0.25), (2.0, 0.08)


def _blurred(grid: Volume, values: Tensor, sigma_mm: float) -> Tensor:
    return blurred(grid.with_data(values[None]), sigma_mm).data[0]


def _nearness(grid: Volume, fraction: Tensor, sigma_mm: float, enough: float) -> Tensor:
    return (_blurred(grid, fraction, sigma_mm) / enough).clamp_max(1)


def _local_mean(image: Volume, weight: Tensor) -> Tensor:
    """(C, X, Y, Z) a weighted mean around each voxel. Far from all weight it is the global mean."""
    terms = image.with_data(torch.cat([image.data * weight, weight[None]]))
    sums = blurred(terms.resampled(LOCAL_MM / 2), LOCAL_MM).data
    sums = sums + 1e-3 * sums.mean((1, 2, 3), keepdim=True)
    return resize(sums[:-1] / sums[-1].clamp_min(1e-12), image.shape)


def _scaled_intensity(image: Volume, grey: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """The channel of best contrast, with local GM at 0 and local WM at 1; and its CNR."""
    grey, white = grey**PURITY, white**PURITY
    low = _local_mean(image, grey)
    contrast, residual = _local_mean(image, white) - low, image.data - low
    weight = (grey / grey.sum().clamp_min(1e-6)).flatten()
    noise = (residual.square().flatten(1) @ weight + 1e-12).sqrt()
    ratio, best = ((contrast.flatten(1) @ weight).abs() / noise).max(0, keepdim=True)
    contrast, residual = contrast.index_select(0, best)[0], residual.index_select(0, best)[0]
    scaled = residual * contrast / (contrast.square() + 1e-6)
    return scaled.minimum(4 * (BRIGHTEST - scaled)).clamp(0, 1.2), ratio[0]


def refine_white_border(fractions: Volume, image: Tensor, white: Tensor) -> Volume:
    """Move tissue between the cortex and the filled white matter. Their sum stays the same.

    Args:
        fractions: (2, X, Y, Z) of the cortex and of the filled white matter.
        image: (C, X, Y, Z) without its bias field.
        white: (X, Y, Z) the part of the second fraction that is healthy WM. The rest of it, such
            as ventricles, nuclei and lesions, stays filled whatever its intensity.
    """
    cortex, filled = fractions.data
    kept = (filled - white).clamp_min(0)
    scaled, ratio = _scaled_intensity(fractions.with_data(image), cortex, white)
    near_cortex = _nearness(fractions, cortex, *NEAR_CORTEX)
    scaled = filled.lerp(scaled.maximum(kept), near_cortex)
    fine, coarse = (_blurred(fractions, scaled, mm) for mm in (FINE_MM, COARSE_MM))
    sharp = (fine + GAIN * (fine - coarse)) * _nearness(fractions, filled, *NEAR_WHITE)
    poor, good = CONTRAST_TO_NOISE
    trust = near_cortex * ((ratio - poor) / (good - poor)).clamp(0, 1)
    refined = filled.lerp(sharp.maximum(kept).minimum(cortex + filled), trust)
    return fractions.with_data(torch.stack([cortex + filled - refined, refined]))
