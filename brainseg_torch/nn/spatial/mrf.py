"""A contrast-sensitive Markov random field over the six nearest neighbours."""

import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.precision import recomputed
from brainseg_torch.core.scan import Scan, most_probable, one_hot
from brainseg_torch.nn.batches import ISOTROPIC, bare_scans, checked_batch, per_head
from brainseg_torch.nn.likelihoods.noise import noise_variance


def edge_weights(scan: Scan, variance: Tensor) -> list[Tensor]:
    """Per axis, the cost of giving two neighbours different labels (Wels 2011, eq. 19)."""
    scaled = scan.image * (2 * len(variance) * variance).rsqrt()[:, None, None, None]
    weights = []
    for axis, mm in enumerate(scan.spacing_mm, 1):
        squares = scaled.diff(dim=axis).square()
        distance = squares[0] if len(squares) == 1 else squares.sum(0)
        weights.append(distance.clamp_max(30).neg_().exp_() / max(mm, 1))
    return weights


def add_messages(logits: Tensor, beliefs: Tensor, weights: list[Tensor]) -> Tensor:
    """The logits (K, X, Y, Z) plus each neighbour's belief times its edge's weight."""
    total = logits.clone()
    for axis, weight in enumerate(weights, 1):
        length = logits.shape[axis] - 1
        total.narrow(axis, 1, length).addcmul_(beliefs.narrow(axis, 0, length), weight)
        total.narrow(axis, 0, length).addcmul_(beliefs.narrow(axis, 1, length), weight)
    return total


class _PairField(nn.Module):
    def __init__(
        self,
        *,
        beta: NonNegativeFloat = 0.9,
        edge_width: PositiveFloat = 4.0,
        iterations: NonNegativeInt = 2,
    ) -> None:
        super().__init__()
        self.beta, self.edge_width, self.iterations = beta, edge_width, iterations
        self.log_gains = nn.Parameter(torch.zeros(2))  # Of beta and of the edge width.

    def _weights(self, scan: Scan, variance: Tensor, log_gains: Tensor) -> list[Tensor]:
        beta_gain, width_gain = log_gains.exp()
        weights = edge_weights(scan, variance * (self.edge_width * width_gain) ** 2)
        return [weight.mul_(self.beta * beta_gain) for weight in weights]


class MeanField(_PairField):
    """A contrast-sensitive Potts model, solved by mean-field inference.

    Args:
        beta: The cost of different labels in neighbours 1 mm apart, where the image has no edge.
        edge_width: The step in intensity at which that cost fades, in standard deviations.
        iterations: The number of mean-field updates.
    """

    @property
    def reach_voxels(self) -> int:
        return self.iterations

    def forward(
        self,
        logits: Tensor,
        scan: Tensor | Scan,
        variance: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        spacing_mm: Spacing = ISOTROPIC,
    ) -> Tensor:
        """The posterior (B, K, X, Y, Z), which is zero outside the mask.

        Args:
            logits: (B, K, X, Y, Z) each voxel's unary term: its log prior plus its log likelihood.
            scan: The image (B, C, X, Y, Z). EM gives a `Scan` instead, and no B.
            variance: (B, C) its noise. By default, its variance within the last two classes.
            mask: (B, 1, X, Y, Z) the voxels to label.
            spacing_mm: The voxel size.
        """
        if isinstance(scan, Scan):
            return self._infer(logits, scan, variance)
        logits = checked_batch("logits", logits)
        image = checked_batch("scan", scan, logits)
        if variance is not None and variance.shape != image.shape[:2]:
            raise InputError(
                f"`variance` must have the shape {tuple(image.shape[:2])}, and has "
                f"{tuple(variance.shape)}."
            )
        variances = [None] * len(image) if variance is None else variance
        return per_head(self._infer, logits, bare_scans(image, mask, spacing_mm), variances)

    def _infer(self, logits: Tensor, scan: Scan, variance: Tensor | None) -> Tensor:
        if variance is None:
            variance = noise_variance(scan.image, logits.softmax(0) * scan.mask)
        return recomputed(self._rounds)(logits, scan, variance, self.log_gains)

    def _rounds(self, logits: Tensor, scan: Scan, variance: Tensor, log_gains: Tensor) -> Tensor:
        weights, mask = self._weights(scan, variance, log_gains), scan.mask.to(logits.dtype)
        posterior = logits.softmax(0) * mask
        for _ in range(self.iterations):
            posterior = add_messages(logits, posterior, weights).softmax(0) * mask
        return posterior


class IteratedModes(_PairField):
    """Iterated conditional modes, as in Wels 2011, updating two chessboard halves in turn."""

    def forward(self, logits: Tensor, scan: Scan, variance: Tensor) -> Tensor:
        weights = self._weights(scan, variance, self.log_gains)
        x, y, z = (torch.arange(size, device=logits.device) for size in scan.mask.shape)
        black = (x[:, None, None] + y[:, None] + z) % 2 == 0

        def given(labels: Tensor) -> Tensor:
            beliefs = one_hot(labels, len(logits)) & scan.mask
            return add_messages(logits, beliefs.to(logits), weights)

        labels = most_probable(logits)
        for half in [black, ~black] * self.iterations:
            labels = torch.where(half, most_probable(given(labels)), labels)
        return given(labels).softmax(0) * scan.mask
