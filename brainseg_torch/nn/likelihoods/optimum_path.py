"""Clustering by optimum-path forest (Cappabianco 2010, sections 3.2 and 3.4)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.filters import in_chunks


@dataclass(frozen=True)
class Clusters:
    """Samples (n, D) with each one's root, path value and distance to its k-th neighbour."""

    samples: Tensor
    root: Tensor
    value: Tensor
    radius: Tensor

    def propagate(self, points: Tensor, labels: Tensor) -> Tensor:
        """Give points (D, N) the label (n,) of the best-connected sample that reaches them (eq. 9).

        A point that none reaches takes the label of the sample that comes closest to it.
        """
        order = self.value.argsort(descending=True, stable=True)
        # The rank is small enough to matter only among the samples that do reach a point.
        rank = torch.linspace(0, 1e-6, len(order)).to(points)[order.argsort(), None]
        offset = self.samples.square().sum(1, keepdim=True) - self.radius[:, None] ** 2
        rows = torch.cat([-2 * self.samples, offset, torch.ones_like(offset)], 1)
        kinds = labels.unique()
        groups = [(rows[labels == kind], rank[labels == kind]) for kind in kinds]

        def winner(some: Tensor) -> Tensor:
            some = torch.cat([some, torch.ones_like(some[:1]), some.square().sum(0, keepdim=True)])
            # Each product is a squared distance less a squared radius.
            excess = [(own @ some).clamp_min_(least).amin(0) for own, least in groups]
            return torch.stack(excess, 1).argmin(1)

        return kinds[in_chunks(winner, points, size=1 << 11)]


def optimum_paths(density: Tensor, arcs: Tensor) -> tuple[Tensor, Tensor]:
    """Each node's path value (eq. 7) and root, given arcs (n, n) from rows to columns.

    All nodes relax at once until nothing changes, which gives the values of algorithm 1.
    """
    is_arc, targets = arcs.float().topk(max(int(arcs.sum(1).max()), 1), sorted=False)
    ceilings = density[targets].masked_fill(is_arc == 0, -torch.inf)

    def relaxed(value: Tensor) -> Tensor:
        """From start values (P, n). Only the nodes that have just improved make offers."""
        improved = value > -torch.inf
        while True:
            path, node = improved.nonzero().T
            if not len(node):
                return value
            offer = value[path, node, None].minimum(ceilings.index_select(0, node))
            places = path[:, None] * len(density) + targets.index_select(0, node)
            better = value.flatten().scatter_reduce(0, places.flatten(), offer.flatten(), "amax")
            value, improved = better.view_as(value), better.view_as(value) > value

    # A node is a root unless a higher root offers it more than its density less delta, which is 1.
    peaks = (relaxed(density[None] - 1)[0] <= density - 1).nonzero()[:, 0]
    peaks = peaks[density[peaks].argsort(descending=True, stable=True)]
    nodes = torch.arange(len(density), device=density.device)
    reach = relaxed(density.where(nodes == peaks[:, None], -torch.inf))
    conquers = (reach[:, peaks] > density[peaks] - 1).triu(1)
    is_root = torch.ones_like(peaks, dtype=torch.bool)
    while not torch.equal(is_root, settled := ~conquers[is_root].any(0)):
        is_root = settled
    value, best = reach[is_root].max(0)
    return value, peaks[is_root][best]


def normalised_cut(distance: Tensor, arcs: Tensor, root: Tensor) -> Tensor:
    """The normalised cut of a clustering (eqs. 4 to 6)."""
    weight = arcs / distance.clamp_min(1e-6)
    crossing = (weight * (root[:, None] != root)).sum(1)
    outer, both = (torch.zeros_like(w).index_add(0, root, w) for w in (crossing, weight.sum(1)))
    return (outer / both.clamp_min(1e-12)).sum()


def cluster(samples: Tensor, neighbours: range) -> Clusters:
    """Cluster samples (n, D) on the k-nearest-neighbour graph with the least normalised cut."""
    distance = torch.cdist(samples, samples).fill_diagonal_(torch.inf)
    near, index = distance.topk(min(max(neighbours), len(samples) - 1), largest=False)
    candidates = []
    for k in neighbours:
        sigma = near[:, :k].max().clamp_min(1e-6) / 3
        density = (-0.5 * (near[:, :k] / sigma) ** 2).exp().mean(1)  # Eq. 3.
        spread = (density.max() - density.min()).clamp_min(1e-12)
        density = 1 + 999 * (density - density.min()) / spread
        arcs = torch.zeros_like(distance, dtype=torch.bool).scatter_(1, index[:, :k], True)
        arcs = arcs | (arcs.T & (density[:, None] == density))
        value, root = optimum_paths(density, arcs)
        found = Clusters(samples, root, value, near[:, :k].amax(1))
        candidates.append((float(normalised_cut(distance, arcs, root)), found))
    return min(candidates, key=lambda candidate: candidate[0])[1]
