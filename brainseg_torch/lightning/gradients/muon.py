"""Muon (Jordan et al. 2024) for convolutions.

`torch.optim.Muon` cannot replace it. That class is new in torch 2.9, and we support 2.5. It refuses
weights that are not 2D, such as kernels and biases. And it always orthogonalises in bfloat16,
which most CPUs emulate slowly.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(5):  # Newton-Schulz steps.
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Nesterov momentum whose update is orthogonalised per kernel, and normalised per bias."""

    def __init__(self, parameters: Iterable[Tensor], *, lr: float, bfloat16: bool = False) -> None:
        super().__init__(parameters, {"lr": lr, "bfloat16": bfloat16})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is None:
                        continue
                    momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                    update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.07), 0.93)
                    if weight.ndim > 1:
                        update = update.bfloat16() if group.get("bfloat16") else update
                        update = _orthogonalised(update.flatten(1)).reshape(weight.shape)
                    else:
                        update = 0.5 * update / (update.norm() + 1e-9)
                    weight.mul_(1 - 0.03 * group["lr"]).sub_(update, alpha=group["lr"])
        return loss


def scheduled_muon(
    parameters: Iterable[Tensor], lr: float, steps: int, *, bfloat16: bool = False
) -> dict[str, Any]:
    """Muon for `configure_optimizers`, with a rate that warms up, holds and then decays."""
    optimizer, warm_up = Muon(parameters, lr=lr, bfloat16=bfloat16), min(50, steps / 8)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / warm_up, 1, 0.02 + 1.4 * max(1 - step / steps, 0))
    )
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
