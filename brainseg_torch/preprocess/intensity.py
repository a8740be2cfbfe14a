"""Intensity normalisation: zero is no signal, and extreme values are clipped."""

import torch
from torch import Tensor

from brainseg_torch.core.precision import recomputed
from brainseg_torch.core.volume import Volume


def _between(image: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return (image - low).div_((high - low).clamp_min(1e-30)).clamp_(0, 1.5)


def standardise(image: Tensor) -> Tensor:
    """Shift and scale a finite (X, Y, Z) image into about 0 to 1, and clip stray voxels.

    The result is the same for any positive linear change of the intensities, such as z-scoring.
    """
    values = image.flatten()[:: max(image.numel() // 100_000, 1) | 1].sort().values
    if values[0] < 0 < values[-1] and (values == 0).float().mean() > 0.2:
        signal = values[values != 0]
        if (signal < 0).float().mean() > 0.25:  # Z-scored inside a mask, with zeros around it.
            lowest = signal[len(signal) // 1000]
            return standardise(torch.where(image == 0, 0, (image - 1.02 * lowest).clamp_min(1e-6)))
        values = values.clamp_min(0)  # Ringing from interpolation.
    low = values[len(values) // 1000]
    signal = values[values > low]
    high = signal[len(signal) * 995 // 1000] if len(signal) else image.max()
    return recomputed(_between)(image, low, high)


def standardised(image: Volume) -> Volume:
    return image.with_data(standardise(image.data[0])[None])


def network_input(image: Tensor, region: Tensor, reference: Tensor | None = None) -> Tensor:
    """Two normalisations (2, X, Y, Z) of an image, by its mean and spread in a region.

    The first keeps ratios of intensity. The second stretches the contrast, which PD scans need.
    A `reference` image gives the mean and the spread in its place.
    """
    weight = region.to(image.dtype) + 1e-6
    weight, reference = weight / weight.sum(), image if reference is None else reference
    level = (reference * weight).sum().clamp_min(1e-12)
    centred, spread = image / level - 1, ((reference / level - 1).abs() * weight).sum() + 0.01
    return torch.stack([1.5 * centred.clamp(-1, 2), 1.5 * torch.tanh(centred / (2.5 * spread))])
