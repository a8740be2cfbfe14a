"""Grow one tree of an ensemble, a whole level at a time."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.lightning.trees.histograms import BINS, Samples, above, best_splits, histograms
from brainseg_torch.nn.priors.trees import NEVER, BoostedStumps, Forest, GradientTrees, Trees


def _store(
    trees: Trees, place: tuple[int, int], samples: Samples, feature: Tensor, last_bin: Tensor
) -> None:
    """Store one level's splits at `place` (stump, tree). The last bin stands for no split."""
    level = (*place, slice(len(feature) - 1, 2 * len(feature) - 1))
    edges = samples.edges[feature]
    trees.feature[level] = feature.int()
    trees.scale[level] = (edges[:, -1] - edges[:, 0]).clamp_min(1e-3)
    trees.threshold[level] = functional.pad(edges, (0, 1), value=NEVER).gather(
        1, last_bin[:, None]
    )[:, 0]


def _per_node(samples: Samples, node: Tensor, nodes: int, statistics: Tensor) -> Tensor:
    sums = statistics.new_zeros(len(statistics), nodes, dtype=torch.float64)
    return samples.total(sums.scatter_add_(1, node.expand_as(statistics), statistics.double()))


def _grow_decisions(
    trees: Trees,
    tree: int,
    samples: Samples,
    chosen: Tensor,
    statistics: Tensor,
    score: Callable[[Tensor], Tensor],
    features: Tensor,
) -> Tensor:
    """Split on the statistics (S, n) of the chosen voxels (n,). Returns every voxel's leaf."""
    bins = torch.stack([samples.bins[row].index_select(0, chosen) for row in features.tolist()])
    everywhere = torch.zeros_like(samples.labels)
    node = everywhere[chosen]
    sums = samples.total(histograms(bins, node, 1, statistics))
    for level in range(trees.depth):
        splits = best_splits(sums, score)
        feature, last_bin = features[splits.feature], splits.bin.where(splits.gain > 1e-3, BINS - 1)
        _store(trees, (0, tree), samples, feature, last_bin)
        everywhere = 2 * everywhere + above(samples.bins, everywhere, feature, last_bin.byte())
        if level + 1 == trees.depth:
            break
        # Histogram subtraction: count the smaller child, and subtract it from the parent for the
        # other.
        parent, node = node, everywhere[chosen]
        sizes = samples.total(node.bincount(minlength=2 ** (level + 1))).view(-1, 2)
        right_is_smaller = sizes[:, 1] < sizes[:, 0]
        few = ((node & 1) == right_is_smaller[parent]).nonzero()[:, 0]
        few_bins = bins.gather(1, few.expand(len(bins), -1))
        small = samples.total(histograms(few_bins, parent[few], 2**level, statistics[:, few]))
        right = small.where(right_is_smaller[:, None], sums - small)
        sums = torch.stack([sums - right, right], 3).flatten(2, 3)
    return everywhere


def _negative_entropy(counts: Tensor) -> Tensor:
    """Negative entropy times the number of voxels, so that a split scores its information gain."""
    size = counts.sum(0)
    return (torch.xlogy(counts, counts).sum(0) - torch.xlogy(size, size)).where(size >= 4, -1e9)


def grow_forest_tree(forest: Forest, tree: int, samples: Samples, rng: torch.Generator) -> Tensor:
    """Yi 2009, section 2.3, on a random half of the voxels. Returns the tree's probabilities."""
    truth = functional.one_hot(samples.labels, len(forest.leaves)).T
    chosen = (samples.lottery(rng) < 0.5).nonzero()[:, 0]
    features = samples.some_features(forest.feature_fraction, rng)
    counts = truth[:, chosen].float()  # Whole numbers, so their sums are exact.
    leaf = _grow_decisions(forest, tree, samples, chosen, counts, _negative_entropy, features)
    counts = _per_node(samples, leaf, 2**forest.depth, truth) + 0.02
    forest.leaves[:, tree] = (counts / counts.sum(0)).log()
    return forest.leaves[:, tree].exp()[:, leaf]


def _newton_gain(sums: Tensor) -> Tensor:
    return sums[1:].square().sum(0) / (sums[0] + 2)


def grow_gradient_tree(
    trees: GradientTrees, tree: int, samples: Samples, rng: torch.Generator, logits: Tensor
) -> Tensor:
    """One Newton step on the cross-entropy of `logits` (1 + K, N). Returns the step."""
    probabilities = logits.softmax(0)
    gradient = (-probabilities).scatter_add_(0, samples.labels[None], torch.ones_like(logits[:1]))
    curvature = probabilities * (1 - probabilities)
    # Most voxels are already right. Splits are found on an importance sample that favours large
    # gradients, and is reweighted to stay unbiased.
    size = gradient.abs().sum(0) + 0.01
    mean = samples.total(size.double().sum()) / (samples.everyone or len(size))
    chance = (size * (0.15 / mean).float()).clamp_max(1)
    chosen = (samples.lottery(rng) < chance).nonzero()[:, 0]
    statistics = torch.cat([curvature[:, chosen].sum(0, keepdim=True), gradient[:, chosen]])
    statistics = (statistics / chance[chosen]).double()
    features = samples.some_features(trees.feature_fraction, rng)
    leaf = _grow_decisions(trees, tree, samples, chosen, statistics, _newton_gain, features)
    pull, resistance = (_per_node(samples, leaf, 2**trees.depth, s) for s in (gradient, curvature))
    trees.leaves[:, tree] = trees.learning_rate * (pull / (resistance + 2)).clamp(-4, 4)
    return trees.leaves[:, tree].gather(1, leaf.expand(len(logits), -1))


def _half_log_odds(weights: Tensor) -> Tensor:
    return 0.5 * ((weights[0] + 0.5) / (weights[1] + 0.5)).log()


def _adaboost_score(weights: Tensor) -> Tensor:
    return -((weights[0] + 0.5) * (weights[1] + 0.5)).sqrt()


def grow_boosting_tree(
    trees: BoostedStumps, tree: int, samples: Samples, rng: torch.Generator
) -> Tensor:
    """The tree of one class (Wels 2011, algorithms 2 and 4). Returns its log odds."""
    positive = samples.labels == tree
    sides = torch.stack([positive, ~positive]).double()
    node, sign = torch.zeros_like(samples.labels), sides[0] - sides[1]
    for level in range(max(trees.depth, 1)):
        nodes, places = 2**level, slice(2**level - 1, 2 ** (level + 1) - 1)
        # Starting from the node's own odds puts the cut at its class proportion, as in eq. A.2.
        strong = _half_log_odds(_per_node(samples, node, nodes, sides))[node]
        start, cut = strong.clone(), strong.new_zeros(nodes)
        for stump in range(len(trees.vote)):
            weights = sides * (-sign * strong).exp()
            features = samples.some_features(trees.feature_fraction, rng)
            sums = samples.total(histograms(samples.bins[features], node, nodes, weights))
            splits = best_splits(sums, _adaboost_score)
            feature = features[splits.feature]
            _store(trees, (stump, tree), samples, feature, splits.bin)
            left, right = _half_log_odds(splits.left), _half_log_odds(splits.right)
            trees.vote[stump, tree, places], cut = right - left, cut - left
            passes = above(samples.bins, node, feature, splits.bin.byte())
            strong += torch.where(passes, right[node], left[node])
        trees.cut[tree, places] = cut
        node = 2 * node + (strong > start) if trees.depth else node
    trees.leaves[0, tree] = 2 * _half_log_odds(_per_node(samples, node, 2**trees.depth, sides))
    return trees.leaves[0, tree][node]


def class_count(trees: Trees) -> int:
    """The number of classes, with the background."""
    return trees.leaves.shape[1] if isinstance(trees, BoostedStumps) else len(trees.leaves)


def grow_tree(trees: Trees, tree: int, samples: Samples, seed: int, scores: Tensor) -> None:
    """Grow the next tree of any ensemble, and add its output to the voxels' `scores` (1 + K, N)."""
    rng = torch.Generator().manual_seed(seed * 100_003 + tree)
    if isinstance(trees, BoostedStumps):
        scores[tree] = grow_boosting_tree(trees, tree, samples, rng)
    elif isinstance(trees, Forest):
        scores += grow_forest_tree(trees, tree, samples, rng)
    elif isinstance(trees, GradientTrees):
        scores += grow_gradient_tree(trees, tree, samples, rng, scores)
