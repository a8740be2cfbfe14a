"""A rough log bias field from the differences between neighbouring voxels, with no tissue model."""

from itertools import product

import torch
from torch import Tensor

from brainseg_torch.core.devices import solve

DEGREE, ROUNDS = 2, 8
EDGE = 0.1  # Log intensities that differ by much more than this are of two tissues.


def _monomials(like: Tensor) -> Tensor:
    """(N, X, Y, Z) without the constant, which differences cannot see."""
    x, y, z = (torch.linspace(-1, 1, n, dtype=like.dtype, device=like.device) for n in like.shape)
    powers = [each for each in product(range(DEGREE + 1), repeat=3) if 0 < sum(each) <= DEGREE]
    return torch.stack([x[:, None, None] ** i * y[:, None] ** j * z**k for i, j, k in powers])


def _differences(values: Tensor) -> Tensor:
    return torch.cat([values.diff(dim=axis).flatten(-3) for axis in (-3, -2, -1)], -1)


def fit_to_slopes(log_image: Tensor, mask: Tensor) -> Tensor:
    """A polynomial (X, Y, Z) with the slopes of `log_image` in the mask, and a mean of 0 there.

    The fit is robust (Geman-McClure), so edges are outliers. A cavity or a lesion thus leaves the
    field alone, where a fit to the intensities themselves would take it for bias.
    """
    basis, inside = _monomials(log_image), mask.to(log_image)
    design, slopes = _differences(basis), _differences(log_image)
    firsts = torch.cat([inside[1:].flatten(), inside[:, 1:].flatten(), inside[..., 1:].flatten()])
    both = firsts * (_differences(inside) == 0)
    ridge = 1e-4 * torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    coefficients = basis.new_zeros(len(basis))
    for _ in range(ROUNDS):
        weighted = design * (both / (1 + ((slopes - coefficients @ design) / EDGE) ** 2) ** 2)
        coefficients = solve(weighted @ design.T + ridge, weighted @ slopes)
    field = torch.tensordot(coefficients, basis, 1)
    return field - (field * inside).sum() / inside.sum()
