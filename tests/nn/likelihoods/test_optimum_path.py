import heapq

import pytest
import torch
from helpers import dice_of, toy_scan

from brainseg_torch.methods.opf import OptimumPathForest, _propagated, _sorted_rows
from brainseg_torch.nn.likelihoods.optimum_path import cluster, optimum_paths


def with_a_heap(density, arcs):
    """Algorithm 1 of Cappabianco 2010."""
    density = density.tolist()
    value, reached, done = [rho - 1 for rho in density], set(), set()
    heap = [(-v, node) for node, v in enumerate(value)]
    heapq.heapify(heap)
    while heap:
        priority, node = heapq.heappop(heap)
        if -priority != value[node]:
            continue
        done.add(node)
        if node not in reached:
            value[node] = density[node]
        for other in arcs[node].nonzero()[:, 0].tolist():
            offer = min(value[node], density[other])
            if offer > value[other]:
                value[other] = offer
                reached.add(other)
                heapq.heappush(heap, (-offer, other))
    return torch.tensor(value), done - reached


@pytest.mark.parametrize("seed", range(20))
def test_path_values_and_roots_equal_those_found_with_a_heap(seed):
    torch.manual_seed(seed)
    density = torch.rand(60) * (1000 if seed % 2 else 30)
    arcs = (torch.rand(60, 60) < 0.04).fill_diagonal_(False)
    value, root = optimum_paths(density, arcs)
    expected, roots = with_a_heap(density, arcs)
    torch.testing.assert_close(value, expected)
    assert set(root.tolist()) == roots


def test_separate_clouds_never_share_a_cluster():
    side = torch.arange(200) % 2
    found = cluster(torch.randn(200, 2) + 20 * side[:, None], range(10, 31, 10))
    assert torch.equal(side[found.root], side)
    assert found.propagate(torch.tensor([[0.0, 20, 40], [0, 20, 40]]), side).tolist() == [0, 1, 1]


def test_grey_and_white_stay_apart_in_heavy_noise():
    scan, truth = toy_scan(28, noise=0.14)
    posterior = OptimumPathForest(votes=3)(scan).posterior
    assert (dice_of(posterior.argmax(0) + 1, truth.argmax(0) + 1) > 0.91).all()


@pytest.mark.parametrize("rows", [1, 2, 6, 26, 32])
def test_the_merge_network_sorts(rows):
    values = torch.randn(rows, 500)
    assert torch.equal(_sorted_rows(values), values.sort(0).values)


def test_sparing_the_sure_voxels_changes_hardly_a_label():
    points = torch.randn(3, 60_000) + 2 * (torch.rand(60_000) > 0.5)
    found = cluster(points[:, :300].T, range(6, 7))
    is_dark = found.samples.mean(1) < 1
    spared = _propagated(found, points, is_dark, points[:, :12_000])
    assert (spared != found.propagate(points, is_dark)).float().mean() < 0.003
