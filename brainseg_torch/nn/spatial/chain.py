"""Forward-backward on a hidden Markov chain, as a parallel scan (Bricq 2008, eqs. 7 to 17)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.precision import full_precision
from brainseg_torch.nn.batches import checked_batch, checked_masks
from brainseg_torch.nn.spatial.hilbert import hilbert_scan, scanned, unscanned

SHORTEST_BLOCK, MOST_BLOCKS = 32, 4096  # So that one step of all blocks stays in the CPU's cache.


def _normalised(values: Tensor, *dims: int) -> Tensor:
    return values / values.sum(dims, keepdim=True)


def _running_products(matrices: Tensor) -> Tensor:
    """Each product of the first n of (B, K, K) matrices, up to scale, in log2(B) steps."""
    step = 1
    while step < len(matrices):
        joined = _normalised(matrices[:-step] @ matrices[step:], 1, 2)
        matrices, step = torch.cat([matrices[:step], joined]), 2 * step
    return matrices


def _block_ends(steps: Tensor, transition: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """The forward and backward messages (K, B) into each block, given evidence (T, K, B)."""
    product = torch.eye(len(initial), dtype=steps.dtype, device=steps.device)[:, :, None]
    for step in steps:
        scale = (product.sum(0) * step).sum(0)
        product = transition.T.expand(len(product), -1, -1) @ (product * (step / scale))
    matrices, ones = product.permute(2, 0, 1).contiguous(), torch.ones_like(initial)
    before = torch.cat([initial[None], initial @ _running_products(matrices)[:-1]])
    behind = torch.cat([ones[None], ones @ _running_products(matrices.flip(0).mT)[:-1]])
    return before.T, behind.flip(0).T


def forward_backward(
    log_evidence: Tensor, transition: Tensor, initial: Tensor
) -> tuple[Tensor, Tensor]:
    """Posterior marginals (K, N) and the expected number of each transition (K, K).

    The chain is cut into blocks that are processed in parallel. A first pass multiplies out each
    block's matrices. A prefix scan over those products gives the messages at the blocks' ends, from
    which a forward and a backward pass run within each block.
    """
    states, length = log_evidence.shape
    block = max(length // MOST_BLOCKS | 1, SHORTEST_BLOCK)
    blocks = functional.pad(log_evidence, (0, -length % block)).view(states, -1, block)
    steps = blocks.permute(2, 0, 1).contiguous().softmax(1).clamp_min(1e-12)
    predicted, onward = _block_ends(steps, transition, initial)
    forwards, marginals, counts = [], [], torch.zeros_like(transition)
    for step in steps:
        forwards.append(_normalised(predicted * step, 0))
        predicted = transition.T @ forwards[-1]
    starts = torch.arange(0, length, block, device=steps.device)
    for index in reversed(range(block)):
        forward, backward = forwards.pop(), transition @ onward
        forward = forward / (forward * backward).sum(0)  # The paper's eq. 17 leaves this out.
        marginals.append(forward * backward)
        counts = counts + (forward * (starts + index < length - 1)) @ onward.T
        onward = _normalised(backward * steps[index], 0)
    return torch.stack(marginals[::-1], 1).mT.flatten(1)[:, :length], transition * counts


class MarkovChain(nn.Module):
    """A hidden Markov chain through the mask's voxels, along a Hilbert curve (Bricq 2008).

    Args:
        coupling: The power to which estimated transitions are raised. The paper's is 1.
    """

    def __init__(self, *, coupling: float = 1.0) -> None:
        super().__init__()
        if not coupling > 0:
            raise SettingsError(f"`coupling` must be positive, and is {coupling!r}.")
        self.coupling = coupling

    def forward(
        self, logits: Tensor, transition: Tensor | None = None, *, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior (B, K, X, Y, Z), and the transitions (B, K, K) that it implies.

        Args:
            logits: (B, K, X, Y, Z) each voxel's unary term: its log prior plus its log likelihood.
            transition: (B, K, K) from row to column. By default the next voxel has the same class
                with a probability of 0.75.
            mask: (B, 1, X, Y, Z) the voxels to label.
        """
        logits = checked_batch("logits", logits)
        batch, states, *_ = logits.shape
        if states < 2:
            raise InputError(f"`logits` must have two classes or more: {tuple(logits.shape)}.")
        if transition is not None and transition.shape != (batch, states, states):
            raise InputError(
                f"`transition` must have the shape {(batch, states, states)}, and has "
                f"{tuple(transition.shape)}."
            )
        posteriors, transitions = [], []
        with full_precision():
            for item, inside in enumerate(checked_masks(mask, logits)):
                order, given = (
                    hilbert_scan(inside),
                    None if transition is None else transition[item],
                )
                if len(order) < 2:
                    raise InputError(f"`mask[{item}]` has {len(order)} voxel(s): too few to chain.")
                chain, estimated = self.along(scanned(logits[item], order), given)
                posteriors.append(unscanned(chain, order, inside.shape))
                transitions.append(estimated)
        return torch.stack(posteriors), torch.stack(transitions)

    def along(self, logits: Tensor, transition: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`forward` for one head's voxels (K, N), which are already in the chain's order."""
        eye = torch.eye(len(logits), dtype=logits.dtype, device=logits.device)
        if transition is None:  # Eqs. 25 and 26.
            transition = 0.75 * eye + (1 - eye) / (4 * (len(logits) - 1))
        posterior, counts = forward_backward(logits, transition, eye.mean(0))
        # Eq. 21. The added counts keep every transition possible.
        return posterior, _normalised((counts + 1e-5 * counts.sum()) ** self.coupling, 1)
