"""Binned features, and the histograms from which every kind of tree finds its splits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

BINS = 64


def bin_edges(table: Tensor) -> Tensor:
    """Thresholds (F, BINS - 1) for features (F, N).

    With quantiles alone, nearly all thresholds of a probability map would lie at 0 and 1. So a
    third of them are evenly spaced.
    """
    ranked = table.sort(1).values
    even = BINS // 3
    ranks = (torch.linspace(0.002, 0.998, BINS - 1 - even) * (table.shape[1] - 1)).long()
    quantiles = ranked[:, ranks]
    steps = torch.linspace(0, 1, even + 2)[1:-1].to(table)
    return torch.cat([quantiles, quantiles[:, :1].lerp(quantiles[:, -1:], steps)], 1).sort(1).values


def to_bins(table: Tensor, edges: Tensor) -> Tensor:
    """A value is above threshold b exactly when its bin is above b."""
    return torch.searchsorted(edges, table.contiguous(), out_int32=True).to(torch.uint8)


@dataclass(frozen=True)
class Samples:
    """One process's shard of the training voxels.

    Attributes:
        bins: (F, N) uint8.
        labels: (N,) with 0 for the background.
        edges: (F, BINS - 1).
        rank, processes, everyone: Of `everyone` voxels in all, this shard holds every
            `processes`-th, starting at `rank`.
        total: Sums a tensor over the processes.
    """

    bins: Tensor
    labels: Tensor
    edges: Tensor
    rank: int = 0
    processes: int = 1
    everyone: int = 0
    total: Callable[[Tensor], Tensor] = torch.clone

    def shard(self, rank: int, processes: int, device: torch.device) -> "Samples":
        bins, labels = (t[..., rank::processes].contiguous() for t in (self.bins, self.labels))
        return replace(
            self,
            bins=bins.to(device),
            labels=labels.to(device),
            edges=self.edges.to(device),
            rank=rank,
            processes=processes,
            everyone=len(self.labels),
        )

    def lottery(self, generator: torch.Generator) -> Tensor:
        """A uniform random number per voxel, which does not depend on the number of processes."""
        draws = torch.rand(self.everyone or len(self.labels), generator=generator)
        return draws[self.rank :: self.processes].to(self.labels.device)

    def some_features(self, fraction: float, generator: torch.Generator) -> Tensor:
        order = torch.randperm(len(self.bins), generator=generator)
        return order[: max(round(fraction * len(order)), 1)].to(self.labels.device)


def histograms(bins: Tensor, node: Tensor, nodes: int, statistics: Tensor) -> Tensor:
    """Sums (S, F, nodes, BINS) of per-voxel statistics (S, N), by feature (F, N), node and bin."""
    count = len(statistics)
    # As the two halves of a complex number, two statistics are added in one pass.
    padded = torch.nn.functional.pad(statistics, (0, 0, 0, count % 2))
    pairs = torch.complex(padded[0::2], padded[1::2])
    sums = pairs.new_zeros(len(pairs), len(bins), nodes * BINS)
    start = node * BINS
    for first in range(0, len(bins), 4):
        index = start + bins[first : first + 4]
        for pair, into in zip(pairs, sums, strict=True):
            into[first : first + 4].scatter_add_(1, index, pair.expand_as(index))
    return torch.stack([sums.real, sums.imag], 1).flatten(0, 1)[:count].unflatten(2, (nodes, BINS))


@dataclass(frozen=True)
class Splits:
    """Per node, the best feature and bin, the gain, and the statistics (S, nodes) on each side."""

    feature: Tensor
    bin: Tensor
    gain: Tensor
    left: Tensor
    right: Tensor


def best_splits(sums: Tensor, score: Callable[[Tensor], Tensor]) -> Splits:
    """Maximise the `score` of the left statistics plus that of the right, at every node."""
    left = sums.cumsum(3)
    whole = left[:, :1, :, -1:]
    # Rounding to float32 hides the order in which several processes' sums were added.
    scores = (score(left[..., :-1]) + score(whole - left[..., :-1]) - score(whole)).float()
    gain, best = scores.transpose(0, 1).flatten(1).max(1)
    feature, last_bin = best // (BINS - 1), best % (BINS - 1)
    chosen = left[:, feature, torch.arange(len(best), device=best.device), last_bin]
    return Splits(feature, last_bin, gain, chosen, whole[:, 0, :, 0] - chosen)


def above(bins: Tensor, node: Tensor, feature: Tensor, last_bin: Tensor) -> Tensor:
    """Whether each voxel passes its node's test."""
    return bins.gather(0, feature.index_select(0, node)[None])[0] > last_bin.index_select(0, node)
