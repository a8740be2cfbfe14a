"""Weighted means and covariances, from sums that add up over batches."""

import torch
from torch import Tensor


def monomials(values: Tensor) -> Tensor:
    """Rows of ones, values and their products (1 + C + C * C, N) from values (C, N)."""
    products = (values[:, None] * values[None]).flatten(0, 1)
    return torch.cat([torch.ones_like(values[:1]), values, products])


def moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Counts (J,), means (J, C) and covariances (J, C, C) of values (C, N) under weights (J, N)."""
    channels = len(values)
    # Centre first, or the variance would be a small difference of large sums, and lose precision.
    centre = values @ weights.sum(0) / (weights.sum() + 1e-6)
    sums = weights @ monomials(values - centre[:, None]).T
    counts = sums[:, 0] + 1e-3
    means = sums[:, 1 : 1 + channels] / counts[:, None]
    second = sums[:, 1 + channels :].unflatten(1, (channels, channels)) / counts[:, None, None]
    covariances = second - means[:, :, None] * means[:, None]
    # The floor keeps noise-free images and repeated channels invertible.
    floor = torch.diag_embed(1e-3 * covariances.diagonal(dim1=1, dim2=2) + 2e-5)
    return counts, means + centre, covariances + floor


def gaussian_coefficients(means: Tensor, covariances: Tensor) -> Tensor:
    """The matrix (J, 1 + C + C * C) that turns `monomials` into Gaussian log densities."""
    precisions = torch.linalg.inv_ex(covariances)[0]
    linear = (precisions @ means[:, :, None])[..., 0]
    if covariances.requires_grad:  # The gradient of `slogdet` is not on MPS.
        root = torch.linalg.cholesky_ex(2 * torch.pi * covariances)[0]
        volume = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
    else:
        volume = torch.linalg.slogdet(2 * torch.pi * covariances)[1]
    constant = -0.5 * ((linear * means).sum(1) + volume)
    return torch.cat([constant[:, None], linear, -0.5 * precisions.flatten(1)], 1)
