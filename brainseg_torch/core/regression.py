"""Weighted linear regression over voxels."""

import torch
from torch import Tensor


def regress(design: Tensor, target: Tensor, weight: Tensor, ridge: float = 1e-6) -> Tensor:
    """The matrix (T, D) that best turns `design` (D, ...) into `target` (T, ...)."""
    rows = design.flatten(1).double()
    weighted = rows * weight.flatten()
    normal = weighted @ rows.T + ridge * torch.eye(len(rows), device=rows.device)
    return torch.linalg.solve_ex(normal, weighted @ target.flatten(1).double().T)[0].T.to(design)
