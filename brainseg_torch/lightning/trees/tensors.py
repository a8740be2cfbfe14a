"""Grow an ensemble from plain tensors, without a trainer."""

from typing import TypeVar

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.lightning.trees.growers import class_count, grow_tree
from brainseg_torch.lightning.trees.histograms import Samples, bin_edges, to_bins
from brainseg_torch.nn.batches import checked_batch, checked_masks
from brainseg_torch.nn.priors.trees import Trees

Ensemble = TypeVar("Ensemble", bound=Trees)


@torch.no_grad()
def grow_trees(
    trees: Ensemble, features: Tensor, labels: Tensor, *, mask: Tensor | None = None, seed: int = 0
) -> Ensemble:
    """Fit `BoostedStumps`, a `BoostingTree` or a `Forest` in place, and return it.

    Args:
        trees: The ensemble.
        features: (B, F, X, Y, Z).
        labels: (B, 1, X, Y, Z) from 0, the background, to K.
        mask: (B, 1, X, Y, Z) the voxels to learn from.
        seed: The random seed for the voxels and features that each tree sees.
    """
    features, classes = checked_batch("features", features), class_count(trees)
    inside = checked_masks(mask, features)
    truth = checked_batch("labels", labels.to(features.dtype), features, rows=1)[:, 0][inside]
    if not len(truth):
        raise InputError("`mask` is empty.")
    if strange := [value for value in truth.unique().tolist() if value not in range(classes)]:
        raise InputError(f"`labels` must run from 0 to {classes - 1}, and holds {strange[0]:g}.")
    table = features.transpose(0, 1)[:, inside].to(trees.leaves)
    edges = bin_edges(table[:, :: len(truth) // 50_000 + 1])
    samples = Samples(to_bins(table, edges), truth.to(table.device).long(), edges)
    scores = table.new_zeros(classes, len(truth))
    for tree in range(trees.leaves.shape[1]):
        grow_tree(trees, tree, samples, seed, scores)
    return trees
