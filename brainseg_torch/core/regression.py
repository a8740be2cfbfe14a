"""Weighted linear regression over voxels."""

import torch
from torch import Tensor

from brainseg_torch.core.devices import in_float64, solve


def regress(design: Tensor, target: Tensor, weight: Tensor, ridge: float = 1e-6) -> Tensor:
    """The matrix (T, D) that best turns `design` (D, ...) into `target` (T, ...)."""
    rows = in_float64(design.flatten(1))
    weighted = rows * weight.flatten().to(rows.device)
    normal = weighted @ rows.T + ridge * torch.eye(len(rows), device=rows.device)
    return solve(normal, weighted @ in_float64(target.flatten(1)).T).T.to(design)
