"""Forward-backward on a hidden Markov chain, as a parallel scan (Bricq 2008, eqs. 7 to 17)."""

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 32


def _normalised(values: Tensor, *dims: int) -> Tensor:
    return values / values.sum(dims, keepdim=True)


def _running_products(matrices: Tensor) -> Tensor:
    """Each product of the first n of (B, K, K) matrices, up to scale, in log2(B) steps."""
    step = 1
    while step < len(matrices):
        joined = _normalised(matrices[:-step] @ matrices[step:], 1, 2)
        matrices, step = torch.cat([matrices[:step], joined]), 2 * step
    return matrices


def _predictions(evidence: Tensor, transition: Tensor, initial: Tensor) -> Tensor:
    """The state's distribution (K, N) at each step, given the evidence before that step.

    The chain is cut into blocks that advance side by side: once to multiply out each block's
    matrices, and again from the states that a scan over those products gives.
    """
    states, length = evidence.shape
    blocks = functional.pad(evidence, (0, -length % BLOCK), value=1).view(states, -1, BLOCK)
    steps = blocks.permute(2, 0, 1).contiguous()
    product = torch.eye(states, dtype=evidence.dtype, device=evidence.device)[:, :, None]
    for step in steps:
        product = _normalised(transition.T @ (product * step), 0, 1)
    entering = initial @ _running_products(product.permute(2, 0, 1).contiguous())[:-1]
    state = _normalised(torch.cat([initial[None], entering]), 1).T
    predictions = []
    for step in steps:
        predictions.append(state)
        state = _normalised(transition.T @ (state * step), 0)
    return torch.stack(predictions).permute(1, 2, 0).flatten(1)[:, :length]


def forward_backward(
    log_evidence: Tensor, transition: Tensor, initial: Tensor
) -> tuple[Tensor, Tensor]:
    """Posterior marginals (K, N) and the expected number of each transition (K, K)."""
    evidence = log_evidence.softmax(0).clamp_min(1e-12)
    forward = _normalised(_predictions(evidence, transition, initial) * evidence, 0)
    backward = _predictions(evidence.flip(1), transition.T, torch.ones_like(initial)).flip(1)
    onward = (backward * evidence)[:, 1:]
    # Eq. 17, with the normaliser that the paper leaves out.
    onward = onward / ((transition.T @ forward[:, :-1]) * onward).sum(0)
    return _normalised(forward * backward, 0), transition * (forward[:, :-1] @ onward.T)
