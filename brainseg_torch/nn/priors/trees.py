"""Ensembles of complete binary trees, stored as tensors and walked for all voxels at once.

Node n has the children 2 n + 1 and 2 n + 2. A temperature of 0 gives the hard pass. Above 0,
each test becomes a sigmoid, and gradients reach thresholds and features.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import in_chunks
from brainseg_torch.nn.batches import checked_batch
from brainseg_torch.nn.features.boxes import FeatureReader, table_reader

Depth = Annotated[int, Field(ge=1, le=16)]
Fraction = Annotated[float, Field(gt=0, le=1)]
TREES_AT_ONCE = 8  # After so many trees, the voxels that are sure are dropped.
NEVER = 1e9  # The threshold of a node that does not split.


def at_nodes(table: Tensor, node: Tensor) -> Tensor:
    """Entries of a table (T, nodes) at flat indices of any shape."""
    return table.flatten().index_select(0, node.flatten()).view_as(node)


class Trees(nn.Module):
    """What all the ensembles share: T trees whose nodes each hold `stumps` tests."""

    feature: Tensor
    scale: Tensor

    def __init__(self, trees: int, depth: int, stumps: int, outputs: int) -> None:
        super().__init__()
        self.depth, self.temperature, self.beam = depth, 0.0, 4
        shape = (stumps, trees, max(2**depth - 1, 1))
        self.register_buffer("feature", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("scale", torch.ones(shape))  # The spread of each test's feature.
        self.threshold = nn.Parameter(torch.full(shape, NEVER))
        self.leaves = nn.Parameter(torch.zeros(outputs, trees, 2**depth))

    def forward(self, read: Tensor | FeatureReader) -> Tensor:
        """Logits (B, 1 + K, X, Y, Z), background first, from features (B, F, X, Y, Z).

        Gradients reach the features once the attribute `temperature` is above 0. A model gives
        its `FeatureReader` instead, and gets (1 + K, N).
        """
        if isinstance(read, FeatureReader):
            return self.logits(read)
        features = checked_batch("features", read).to(self.leaves.dtype)
        if not features.is_meta and features.shape[1] <= (last := int(self.feature.max())):
            raise InputError(
                f"`features` has the shape {tuple(features.shape)}, and the trees read row {last}."
            )
        table = features.transpose(0, 1).flatten(1)
        logits = in_chunks(lambda some: self.logits(table_reader(some)), table, size=1 << 14)
        return logits.unflatten(1, features[:, 0].shape).transpose(0, 1)

    def logits(self, read: FeatureReader) -> Tensor:
        raise NotImplementedError

    def passes(self, read: FeatureReader, node: Tensor, trees: slice, stump: int = 0) -> Tensor:
        """Whether, or how far, each voxel passes one test of its node."""
        values = read.choosing(self.feature[stump, trees].flatten())(node)
        threshold = at_nodes(self.threshold[stump, trees], node)
        if not self.temperature:
            return values > threshold
        width = self.temperature * at_nodes(self.scale[stump, trees], node)
        return ((values - threshold) / width).clamp(-30, 30).sigmoid()

    def goes_right(self, read: FeatureReader, node: Tensor, trees: slice) -> Tensor:
        return self.passes(read, node, trees)

    def walk(self, read: FeatureReader, trees: slice = slice(None)) -> Tensor:
        """Each tree's outputs (outputs, T, N).

        The soft pass follows each voxel's `beam` heaviest paths, so its cost grows with the depth
        and not with the number of leaves. It is exact once the beam holds every leaf.
        """
        leaves, inner = self.leaves[:, trees], 2**self.depth - 1
        tree = torch.arange(leaves.shape[1], dtype=torch.int32, device=leaves.device)[:, None, None]
        root = tree * inner  # Nodes are numbered through all the trees.
        node, weight = root.expand(-1, 1, len(read)).contiguous(), leaves.new_ones(())
        for _ in range(self.depth):
            right = self.goes_right(read, node, trees)
            node = torch.add(1 - root, node, alpha=2)
            if not self.temperature:
                node += right
                continue
            node = torch.cat([node, node + 1], 1)
            weight = torch.cat([weight * (1 - right), weight * right], 1)
            if node.shape[1] > self.beam:
                weight, heaviest = weight.topk(self.beam, 1)
                node, weight = node.gather(1, heaviest), weight / weight.sum(1, keepdim=True)
        node = node + (tree - inner)
        values = torch.stack([at_nodes(table, node) for table in leaves])
        return (values * weight).sum(2) if self.temperature else values[:, :, 0]


class BoostedStumps(Trees):
    """A Real AdaBoost classifier per class, against all others: one node of a `BoostingTree`.

    Args:
        n_classes: K, without the background.
        stumps: Tests of one feature each.
        feature_fraction: Each was the best of this fraction of the features.
    """

    vote: Tensor
    cut: Tensor

    def __init__(
        self, *, n_classes: int, stumps: PositiveInt = 8, feature_fraction: Fraction = 0.5
    ) -> None:
        self._plant(n_classes, 0, stumps, feature_fraction)

    def _plant(self, n_classes: int, depth: int, stumps: int, feature_fraction: float) -> None:
        super().__init__(1 + n_classes, depth, stumps, 1)
        self.feature_fraction = feature_fraction
        self.register_buffer("vote", torch.zeros(self.feature.shape))
        self.register_buffer("cut", torch.zeros(self.feature.shape[1:]))

    def margin(self, read: FeatureReader, node: Tensor, trees: slice) -> Tensor:
        """The node's AdaBoost margin: half the log of the factor by which it raises the odds."""
        margin = -at_nodes(self.cut[trees], node)
        for stump, votes in enumerate(self.vote[:, trees]):
            margin = margin + at_nodes(votes, node) * self.passes(read, node, trees, stump)
        return margin

    def logits(self, read: FeatureReader) -> Tensor:
        odds = self.leaves[0]  # Of each class, before any test.
        roots = torch.arange(len(odds), device=odds.device)[:, None].repeat(1, len(read))
        return nn.functional.logsigmoid(odds + 2 * self.margin(read, roots, slice(None)))


class BoostingTree(BoostedStumps):
    """A probabilistic boosting tree per class, against all others (Wels 2011, appendix A).

    Each node is `BoostedStumps`, and each leaf holds the log odds of its training voxels.

    Args:
        n_classes: K, without the background.
        depth: Nodes on the way to a leaf.
        stumps: Tests in each node.
        feature_fraction: Each was the best of this fraction of the features.
    """

    def __init__(
        self,
        *,
        n_classes: int,
        depth: Depth = 6,
        stumps: PositiveInt = 8,
        feature_fraction: Fraction = 0.5,
    ) -> None:
        self._plant(n_classes, depth, stumps, feature_fraction)

    def goes_right(self, read: FeatureReader, node: Tensor, trees: slice) -> Tensor:
        """Whether the node's classifier rates the class above its prior at that node (eq. A.2)."""
        margin = self.margin(read, node, trees)
        return (margin / self.temperature).sigmoid() if self.temperature else margin > 0

    def logits(self, read: FeatureReader) -> Tensor:
        return nn.functional.logsigmoid(self.walk(read)[0])  # Eq. 17, up to a constant per voxel.


class Forest(Trees):
    """Randomised trees with information-gain splits, averaged (Yi 2009, section 2.3).

    Args:
        n_classes: K, without the background.
        trees, depth: Their number, and the tests on the way to a leaf.
        feature_fraction: Each tree chooses from this fraction of the features.
    """

    def __init__(
        self,
        *,
        n_classes: int,
        trees: PositiveInt = 8,
        depth: Depth = 12,
        feature_fraction: Fraction = 0.2,
    ) -> None:
        super().__init__(trees, depth, 1, 1 + n_classes)
        self.feature_fraction = feature_fraction

    def logits(self, read: FeatureReader) -> Tensor:
        return (self.walk(read).softmax(0).mean(1) + 1e-8).log()


class GradientTrees(Trees):
    """Gradient-boosted trees whose leaves hold a step for every class's logit.

    The hard pass stops early for voxels whose best class leads by `sure_margin`.
    """

    def __init__(
        self,
        *,
        n_classes: int,
        trees: PositiveInt = 100,
        depth: Depth = 7,
        learning_rate: PositiveFloat = 0.25,
        feature_fraction: Fraction = 0.6,
        sure_margin: PositiveFloat = 5.0,
    ) -> None:
        super().__init__(trees, depth, 1, 1 + n_classes)
        self.learning_rate, self.feature_fraction = learning_rate, feature_fraction
        self.sure_margin = sure_margin

    def logits(self, read: FeatureReader) -> Tensor:
        if self.temperature or not self.leaves.is_cpu:
            return self.walk(read).sum(1)
        rows, uncertain = read.rows().detach(), torch.arange(len(read))
        logits = self.leaves.new_zeros(len(self.leaves), len(read))
        for first in range(0, self.leaves.shape[1], TREES_AT_ONCE):
            steps = self._steps(rows, uncertain, slice(first, first + TREES_AT_ONCE))
            logits.index_add_(1, uncertain, steps)
            uncertain = uncertain[~self.is_sure(logits.detach().index_select(1, uncertain))]
            if not len(uncertain):
                break
        return logits

    def _steps(self, rows: Tensor, voxels: Tensor, trees: slice) -> Tensor:
        """The hard `walk`, summed over the trees (outputs, n), for some `rows` (N, F) of features.

        It keeps to one voxel's row at a time, and numbers the nodes within their level.
        """
        features, thresholds = self.feature[0, trees], self.threshold[0, trees].detach()
        starts = (voxels * rows.shape[1]).int()[:, None].expand(-1, len(features)).contiguous()
        node = torch.arange(len(features), dtype=torch.int32)  # All voxels share the roots.
        for depth in range(self.depth):
            level = slice(2**depth - 1, 2 ** (depth + 1) - 1)
            values = at_nodes(rows, at_nodes(features[:, level], node) + starts)
            node = values.gt_(at_nodes(thresholds[:, level], node)).int().add_(node, alpha=2)
        leaves = self.leaves[:, trees].flatten(1).T.contiguous()
        return nn.functional.embedding_bag(node, leaves, mode="sum").T.contiguous()

    def is_sure(self, logits: Tensor) -> Tensor:
        return (logits > logits.amax(0) - self.sure_margin).sum(0) == 1


@contextmanager
def softened(module: nn.Module, temperature: float, beam: int = 2) -> Iterator[None]:
    """Give every tree in a module its soft pass."""
    before = {t: (t.temperature, t.beam) for t in module.modules() if isinstance(t, Trees)}
    for trees in before:
        trees.temperature, trees.beam = temperature, beam
    try:
        yield
    finally:
        for trees, own in before.items():
            trees.temperature, trees.beam = own
