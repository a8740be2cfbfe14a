"""Restore the thin blades of white matter in the gyri.

Blur leaves a blade of a voxel or two nearer to GM than to WM in intensity, so it gets under half
of any voxel. It is still a ridge in the image, and unsharp masking raises that. The half level of a
flat border stays where it is.
"""

import torch
from torch import Tensor

from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.registration import blurred

# Chosen against FreeSurfer's white surfaces of two heads.
NOISE_MM, RIDGE_MM, GAIN = 0.5, 1.3, 1.8
BRIGHTEST = 1.5  # Beyond it lie arteries and fat.
REACH_MM, FAINTEST = 2.0, 0.08  # A blade grows only where the solid, so blurred, is this strong.
CONTRAST_TO_NOISE = (3.0, 5.0)  # Below the first nothing is restored, and from the second all.


def _whiteness(image: Tensor, grey: Tensor, white: Tensor) -> Tensor:
    """(X, Y, Z) the channel of best contrast, from 0 in GM to 1 in WM. It fades if that is poor."""
    weights, values = torch.stack([grey, white]).flatten(1) ** 8, image.flatten(1)
    weights = weights / weights.sum(1, keepdim=True).clamp_min(1e-6)
    low, high = (values[:, None] * weights).sum(2).T
    noise = (((values - low[:, None]).square() * weights[0]).sum(1) + 1e-12).sqrt()
    ratio, best = ((high - low).abs() / noise).max(0)
    contrast = (high - low)[best]
    scaled = (image[best] - low[best]) * contrast / (contrast.square() + 1e-12)
    poor, good = CONTRAST_TO_NOISE
    tissue = scaled.minimum(4 * (BRIGHTEST - scaled)).clamp(0, 1)
    return tissue * ((ratio - poor) / (good - poor)).clamp(0, 1)


def with_blades(fractions: Volume, image: Tensor, white: Tensor) -> Volume:
    """Move the blades from the cortex to the solid.

    Args:
        fractions: (2, X, Y, Z) of the cortex and of the solid that it wraps.
        image: (C, X, Y, Z) without its bias field.
        white: (X, Y, Z) the fraction of WM.
    """
    cortex, solid = fractions.data
    seen = _whiteness(image, cortex, white).maximum(solid * (1 - 2 * cortex))
    fine, coarse = (
        blurred(fractions.with_data(seen[None]), mm).data[0] for mm in (NOISE_MM, RIDGE_MM)
    )
    is_near = (blurred(fractions.with_data(solid[None]), REACH_MM).data[0] / FAINTEST).clamp_max(1)
    gained = (
        (is_near * (fine + GAIN * (fine - coarse)).clamp_max(1) - solid)
        .clamp_min(0)
        .minimum(cortex)
    )
    return fractions.with_data(torch.stack([cortex - gained, solid + gained]))
