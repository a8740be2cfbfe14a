import pytest
import torch

from brainseg_torch.lightning.loop import Loop
from brainseg_torch.lightning.trees.histograms import (
    BINS,
    Samples,
    best_splits,
    bin_edges,
    histograms,
    to_bins,
)
from brainseg_torch.lightning.trees.training import TreeTraining, table_reader
from brainseg_torch.nn.priors.trees import BoostingTree, Forest, GradientTrees

KINDS = {
    "boosting": lambda: BoostingTree(n_classes=2, depth=3, stumps=3, feature_fraction=1),
    "forest": lambda: Forest(n_classes=2, trees=3, depth=5, feature_fraction=1),
    "gradient": lambda: GradientTrees(n_classes=2, trees=6, depth=4, feature_fraction=1),
}


def problem(size=4001):
    table = torch.randn(4, size, generator=torch.Generator().manual_seed(size))
    return table, (table[0] > 0.3).long() + ((table[0] > 0.3) & (table[1] + table[2] > 0))


def grow(kind, folder, module=TreeTraining, devices=1):
    table, labels = problem()
    trees, edges = KINDS[kind](), bin_edges(table)
    training = module(trees, Samples(to_bins(table, edges), labels, edges), 0, problem(500))
    loop = Loop(folder, devices=devices, progress=False, checkpoint_seconds=0)
    loop.fit("trees", training, epochs=trees.leaves.shape[1])
    return trees


def test_histograms_and_splits_equal_brute_force():
    bins, node = torch.randint(BINS, (5, 300), dtype=torch.uint8), torch.randint(2, (300,))
    statistics = torch.rand(3, 300).double()

    def score(sums):
        return sums[1] ** 2 / (sums[0] + 1) - sums[2] ** 2 / 90

    splits = best_splits(histograms(bins, node, 2, statistics), score)
    for each in range(2):
        here = statistics * (node == each)
        gains = {
            (f, b): score((here * (bins[f] <= b)).sum(1)) + score((here * (bins[f] > b)).sum(1))
            for f in range(5)
            for b in range(BINS - 1)
        }
        chosen = gains[int(splits.feature[each]), int(splits.bin[each])]
        assert chosen == pytest.approx(max(gains.values()))


@pytest.mark.parametrize("kind", KINDS)
def test_trees_learn_a_rule_and_resume_to_the_same_model(kind, tmp_path):
    class Killed(TreeTraining):
        def on_train_epoch_start(self):
            if self.current_epoch == 2:
                raise TimeoutError

    class Resumed(TreeTraining):
        def on_train_epoch_start(self):
            assert self.current_epoch > 0 and self.grown >= 2

    whole = grow(kind, tmp_path / "whole")
    table, labels = problem(1000)
    assert (whole(table_reader(table)).argmax(0) == labels).float().mean() > 0.93
    assert "val_dice" in next(tmp_path.glob("whole/**/metrics.csv")).read_text()
    with pytest.raises(TimeoutError):
        grow(kind, tmp_path / "cut", Killed)
    resumed = grow(kind, tmp_path / "cut", Resumed)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["boosting", "gradient"])
def test_two_processes_grow_what_one_does(kind, tmp_path):
    one, two = (grow(kind, tmp_path / str(devices), devices=devices) for devices in (1, 2))
    read = table_reader(problem()[0])
    torch.testing.assert_close(two(read), one(read), atol=1e-4, rtol=0)
