"""Partial-volume fractions for any set of classes."""

from collections.abc import Callable
from functools import partial

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.filters import coarser, in_chunks, neighbour_mean, pick
from brainseg_torch.core.precision import must_be_smooth, recomputed
from brainseg_torch.core.scan import Scan, most_probable
from brainseg_torch.nn.likelihoods.moments import moments

SIGMA, ORIGIN, DIRECTION = 0, 1, slice(2, None)  # The rows of a table of pairs of classes.
MAJOR_SHARPNESS, MINOR_SHARPNESS = 6, 30


def minor_fraction(estimate: Tensor, sigma: Tensor, mixed_odds: Tensor) -> Tensor:
    """The posterior mean of a second tissue's fraction, given a noisy estimate of it.

    The prior is that a voxel is either pure (fraction 0) or mixed (fraction uniform up to a half),
    with odds of `mixed_odds` to 1 for mixed.
    """
    fractions = torch.linspace(0, 0.5, 5, dtype=estimate.dtype, device=estimate.device)[:, None]
    prior = torch.where(fractions == 0, 1, mixed_odds * torch.where(fractions == 0.5, 1 / 7, 2 / 7))
    score = fractions * (estimate - fractions / 2) / sigma**2
    weight = (score - score.amax(0)).clamp_min(-30).exp() * prior
    # Just under a half, so that the labelled tissue always has the largest fraction.
    return 0.998 * (weight * fractions).sum(0) / weight.sum(0)


def _fraction(pair: Tensor, values: Tensor, odds: Tensor) -> Tensor:
    estimate = (pair[DIRECTION] * values).sum(0) - pair[ORIGIN]
    return minor_fraction(estimate, pair[SIGMA], odds)


class ExpectedFractions(nn.Module):
    """The posterior itself, under a prior that has learned each class's share of a voxel.

    A lab's classes need not follow the intensities, and so the volumes are those of its protocol.
    """

    def forward(self, scan: Scan, posterior: Tensor) -> Tensor:
        return posterior


class PartialVolume(nn.Module):
    """Model each voxel as its labelled class, mixed with at most one neighbouring class.

    The second class is the commonest other one around the voxel. Its fraction follows from where
    the voxel's intensity lies between the two pure tissues (Yi 2009, section 2.4). The more of that
    class surrounds a voxel, the higher its prior odds of being mixed.
    """

    def __init__(self, *, mixed_odds: PositiveFloat = 8.0) -> None:
        super().__init__()
        self.mixed_odds = mixed_odds

    def forward(self, scan: Scan, posterior: Tensor) -> Tensor:
        """Fractions (K, X, Y, Z) from a corrected scan and its posterior."""
        classes, shape = len(posterior), coarser(scan.mask.shape, scan.spacing_mm, 3)
        around = scan.by_slab(lambda part: neighbour_mean(part.on_grid(posterior)) * part.mask, 1)
        interior = pick(around, shape).flatten(1).clamp_min(0.05) ** 16
        interior = interior * pick(scan.mask, shape).flatten()
        counts, means, covariances = moments(pick(scan.image, shape).flatten(1), interior)
        noise = torch.tensordot(counts / counts.sum(), covariances, 1)
        step = means[None] - means[:, None]
        direction = step @ torch.linalg.inv_ex(noise)[0]
        separation = (direction * step).sum(2, keepdim=True) + 1e-6
        direction = direction / separation
        origin = (direction * means[:, None]).sum(2, keepdim=True)
        table = torch.cat([separation.rsqrt(), origin, direction], 2).flatten(0, 1).T
        unmix: Callable[..., Tensor] = partial(self._unmix, table)
        if must_be_smooth():
            unmix = partial(recomputed(self._blend), table)
        columns = [part.flatten(1) for part in (scan.image, posterior, around)]
        if not posterior.is_cpu:
            return in_chunks(unmix, *columns).view_as(posterior) * scan.mask
        inside = scan.mask.flatten().nonzero().T

        def unmix_at(index: Tensor) -> Tensor:
            return unmix(*(part.gather(1, index.expand(len(part), -1)) for part in columns))

        fractions = in_chunks(unmix_at, inside)
        empty = torch.zeros_like(columns[1])
        return empty.scatter_(1, inside.expand(classes, -1), fractions).view_as(posterior)

    def _unmix(self, table: Tensor, values: Tensor, own: Tensor, nearby: Tensor) -> Tensor:
        rows = torch.arange(len(own), device=own.device, dtype=torch.uint8)[:, None]
        major = most_probable(own)
        is_major = (rows == major).to(own.dtype)
        others = nearby - 2 * is_major
        minor = most_probable(others)
        pair = table.gather(1, (major.long() * len(own) + minor).expand(len(table), -1))
        fraction = _fraction(pair, values, self._odds(others))
        return is_major.lerp((rows == minor).to(own.dtype), fraction)

    def _blend(self, table: Tensor, values: Tensor, own: Tensor, nearby: Tensor) -> Tensor:
        """A differentiable `_unmix`: where two choices of class nearly tie, both contribute."""
        eye = torch.eye(len(own), dtype=own.dtype, device=own.device)[..., None]
        fractions = torch.zeros_like(own)
        for major, weight in enumerate((MAJOR_SHARPNESS * (own + 1e-4).log()).softmax(0)):
            others = nearby - 2 * eye[major]
            odds, pairs = self._odds(others), table.unflatten(1, (len(own), -1))[:, major, :, None]
            proportions = torch.stack([_fraction(pair, values, odds) for pair in pairs.unbind(1)])
            proportions = proportions * (MINOR_SHARPNESS * others).softmax(0)
            fractions = fractions + weight * (proportions + eye[major] * (1 - proportions.sum(0)))
        return fractions

    def _odds(self, others: Tensor) -> Tensor:
        return self.mixed_odds * (others.amax(0).clamp_min(0) + 0.01)
