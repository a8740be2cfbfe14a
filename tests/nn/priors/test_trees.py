import pytest
import torch
from torch.func import functional_call

from brainseg_torch.core.threads import in_threads
from brainseg_torch.lightning.trees.training import table_reader
from brainseg_torch.nn.priors.trees import BoostingTree, Forest, GradientTrees


@pytest.fixture(params=[BoostingTree, Forest, GradientTrees])
def trees(request):
    options = {"stumps": 2} if request.param is BoostingTree else {"trees": 3}
    made = request.param(n_classes=2, depth=3, **options).double()
    made.feature.random_(5)
    for name, tensor in made.state_dict().items():
        if name not in ("feature", "scale"):
            tensor.normal_(0, 0.5)
    return made


def slow_leaf(trees, tree, values):
    node = 0
    for _ in range(trees.depth):
        passes = values[trees.feature[:, tree, node]] > trees.threshold[:, tree, node]
        if isinstance(trees, BoostingTree):
            passes = (passes * trees.vote[:, tree, node]).sum() > trees.cut[tree, node]
        node = 2 * node + 1 + int(passes)
    return trees.leaves[:, tree, node - 2**trees.depth + 1]


def test_the_hard_pass_equals_walking_one_voxel_at_a_time(trees):
    table = torch.randn(5, 30).double()
    found = trees.walk(table_reader(table))
    for tree in range(3):
        expected = torch.stack([slow_leaf(trees, tree, values) for values in table.T], 1)
        torch.testing.assert_close(found[:, tree], expected)


def test_soft_trees_approach_hard_ones_as_the_temperature_falls(trees):
    read = table_reader(torch.randn(5, 300).double())
    hard, errors = trees(read), []
    for trees.temperature in (1, 0.1, 0.01, 1e-6):
        errors.append((trees(read) - hard).abs().mean().item())
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 0.01 and errors[-1] < 1e-6


def test_the_soft_pass_passes_gradcheck(trees):
    trees.temperature, trees.beam = 0.5, 8

    def run(table, threshold, leaves):
        return functional_call(
            trees, {"threshold": threshold, "leaves": leaves}, table_reader(table)
        )

    inputs = torch.randn(5, 3).double().requires_grad_(), trees.threshold, trees.leaves
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("temperature", [0, 0.1])
def test_trees_run_on_the_meta_device(trees, temperature):
    trees.to("meta").temperature = temperature
    assert trees(table_reader(torch.empty(5, 7, device="meta"))).shape == (3, 7)


def test_gradient_trees_add_up_their_leaves_in_any_number_of_threads(monkeypatch):
    trees = GradientTrees(n_classes=2, trees=11, depth=3, sure_margin=1e6)
    trees.feature.random_(5)
    read = table_reader(table := torch.randn(5, 30))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with torch.no_grad():
        trees.threshold.normal_(0, 0.5)[0, 0, 0] = table[trees.feature[0, 0, 0], 0]  # A tie.
        trees.leaves.normal_()
        found = [*in_threads(lambda some: trees(read[some]), torch.arange(30).split(7), table)]
    expected = [sum(slow_leaf(trees, tree, values) for tree in range(11)) for values in table.T]
    torch.testing.assert_close(torch.cat(found, 1), torch.stack(expected, 1))
    assert not found[0].requires_grad


def test_stopping_early_changes_only_voxels_that_are_sure():
    trees = GradientTrees(n_classes=1, trees=16, depth=1)
    with torch.no_grad():
        trees.threshold.zero_()
        trees.leaves[1] = torch.tensor([0.1, 1.0])
    logits = trees(table_reader(torch.tensor([[-1.0, 1.0]])))
    torch.testing.assert_close(logits[1], torch.tensor([1.6, 8.0]))
