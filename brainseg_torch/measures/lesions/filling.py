"""Lesion filling: replace lesions with normal-appearing white matter."""

import torch
from torch import Tensor

from brainseg_torch.core.filters import Spacing, coarser, gaussian_blur, resize

CELL_MM, REACH_MM = 4, 6


def filled(image: Tensor, holes: Tensor, normal: Tensor, spacing_mm: Spacing) -> Tensor:
    """Channels (C, X, Y, Z) whose `holes` take the mean of the `normal` voxels near them.

    They get the noise of normal voxels too, since a flat patch misleads other tools' mixtures.
    """
    if not holes.any() or not normal.any():
        return image
    shape = coarser(holes.shape, spacing_mm, CELL_MM)
    sigma = [
        REACH_MM * new / (old * mm)
        for new, old, mm in zip(shape, holes.shape, spacing_mm, strict=True)
    ]
    sums = gaussian_blur(resize(torch.cat([image * normal, normal[None]]), shape), sigma)
    overall = image[:, normal].mean(1)[:, None, None, None]
    local = resize((sums[:-1] + 1e-3 * overall) / (sums[-1] + 1e-3), holes.shape)
    residuals = (image - local)[:, normal]
    limit = 3 * residuals.abs().median(1, keepdim=True).values
    # A stride that is prime to most counts scatters the residuals without a random number.
    index = torch.arange(int(holes.sum()), device=image.device) * 7919 % residuals.shape[1]
    inpainted = image.clone()
    inpainted[:, holes] = local[:, holes] + residuals[:, index].clamp(-limit, limit)
    return inpainted
