"""Add a known amount of noise and bias field to a real scan."""

import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur, resize


def degraded(
    image: Tensor, brain: Tensor, noise: float, bias: float, rng: torch.Generator
) -> Tensor:
    """An image (C, X, Y, Z) with a bias field and Rician noise. Its blank voxels stay blank.

    `noise` is a fraction of the brightest tissue's intensity. `bias` is the range of the field
    within the brain.
    """
    field = gaussian_blur(
        resize(torch.randn(len(image), 3, 3, 3, generator=rng), [12] * 3), [1] * 3
    )
    field = resize(field.to(image), brain.shape)
    low, high = (each[:, None, None, None] for each in field[:, brain].aminmax(dim=1))
    values = image[:, brain].sort(1).values
    sigma = noise * values[:, values.shape[1] * 4 // 5, None, None, None]
    real, imaginary = sigma * torch.randn(2, *image.shape, generator=rng).to(image)
    biased = image * (1 + bias * ((field - low) / (high - low) - 0.5)).clamp_min(0.2)
    return torch.hypot(biased + real, imaginary).where(image > image.min(), image)
