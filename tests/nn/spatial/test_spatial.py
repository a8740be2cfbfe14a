from dataclasses import replace
from itertools import product

import pytest
import torch
from helpers import toy_scan

from brainseg_torch.nn.spatial.chain import forward_backward
from brainseg_torch.nn.spatial.hilbert import hilbert_scan
from brainseg_torch.nn.spatial.mrf import IteratedModes, MeanField


def test_messages_equal_a_loop_over_equation_19():
    scan = replace(toy_scan(4, channels=2)[0], spacing_mm=(1.0, 2.0, 3.0))
    logits, variance = torch.randn(3, 4, 4, 4), torch.tensor([0.01, 0.04])
    expected, beliefs = logits.clone(), logits.softmax(0)
    for here, there in product(product(range(4), repeat=3), repeat=2):
        step = (torch.tensor(here) - torch.tensor(there)).abs()
        if step.sum() == 1:
            difference = scan.image[:, *here] - scan.image[:, *there]
            weight = (-(difference**2 / variance).mean() / 2).exp() / scan.spacing_mm[step.argmax()]
            expected[:, *here] -= 1.2 * weight * (1 - beliefs[:, *there])
    found = MeanField(beta=1.2, edge_width=1, iterations=1)(logits, scan, variance)
    torch.testing.assert_close(found, expected.softmax(0))


@pytest.mark.parametrize("field", [MeanField, IteratedModes])
def test_neighbours_outvote_a_lone_voxel(field):
    scan = replace(toy_scan(5)[0], image=torch.ones(1, 5, 5, 5), spacing_mm=(1.0, 1.0, 1.0))
    logits = torch.zeros(2, 5, 5, 5)
    logits[0], logits[1, 2, 2, 2] = 2, 3
    assert (field()(logits, scan, torch.ones(1))[0] > 0.5).all()


def test_mean_field_passes_gradcheck():
    scan, _ = toy_scan(3, dtype=torch.float64)

    def run(logits, image):
        return MeanField().double()(logits, replace(scan, image=image), torch.ones(1).double() / 9)

    inputs = torch.randn(3, 3, 3, 3).double().requires_grad_(), scan.image.requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("side", [2, 4, 16])
def test_the_hilbert_scan_of_a_cube_takes_neighbouring_steps(side):
    order = hilbert_scan(torch.ones(side, side, side, dtype=torch.bool))
    path = torch.stack(torch.unravel_index(order, (side,) * 3))
    assert len(order.unique()) == side**3
    assert (path.diff().abs().sum(0) == 1).all()


def test_the_hilbert_scan_visits_each_voxel_of_any_mask_once():
    mask = torch.rand(5, 19, 8) > 0.3
    assert torch.equal(hilbert_scan(mask).sort().values, mask.flatten().nonzero()[:, 0])


def random_chain(length):
    return (
        2 * torch.randn(3, length).double(),
        (2 * torch.randn(3, 3)).double().softmax(1),
        torch.randn(3).double().softmax(0),
    )


def plain_loop(log_evidence, transition, initial):
    evidence = log_evidence.exp().T
    forward, backward = [initial * evidence[0]], [torch.ones_like(initial)]
    for ahead, behind in zip(evidence[1:], evidence[1:].flip(0), strict=True):
        forward.append((forward[-1] / forward[-1].sum()) @ transition * ahead)
        backward.insert(0, transition @ (behind * backward[0] / backward[0].sum()))
    marginals = torch.stack(forward, 1) * torch.stack(backward, 1)
    return marginals / marginals.sum(0)


@pytest.mark.parametrize("length", [2, 32, 33, 777])
def test_the_parallel_scan_equals_a_plain_loop(length):
    chain = random_chain(length)
    torch.testing.assert_close(forward_backward(*chain)[0], plain_loop(*chain))


def test_long_blocks_of_sharp_evidence_do_not_underflow(monkeypatch):
    monkeypatch.setattr("brainseg_torch.nn.spatial.chain.MOST_BLOCKS", 3)
    log_evidence, transition, initial = random_chain(2000)
    chain = 4 * log_evidence, transition, initial
    found = forward_backward(*(part.float() for part in chain))[0]
    torch.testing.assert_close(found, plain_loop(*chain).float(), atol=1e-4, rtol=0)


def test_both_equal_enumeration_on_a_short_chain():
    log_evidence, transition, initial = chain = random_chain(5)
    marginals, counts = torch.zeros(3, 5).double(), torch.zeros(3, 3).double()
    for path in torch.cartesian_prod(*[torch.arange(3)] * 5):
        steps, visits = (path[:-1], path[1:]), (path, torch.arange(5))
        weight = initial[path[0]] * transition[steps].prod() * log_evidence[visits].sum().exp()
        marginals[visits] += weight
        counts.index_put_(steps, weight, accumulate=True)
    total = marginals[:, 0].sum()
    torch.testing.assert_close(forward_backward(*chain), (marginals / total, counts / total))
    torch.testing.assert_close(plain_loop(*chain), marginals / total)


def test_the_chain_passes_gradcheck_and_runs_on_the_meta_device():
    chain = [part.requires_grad_() for part in random_chain(40)]
    assert torch.autograd.gradcheck(forward_backward, chain, fast_mode=True)
    assert forward_backward(*(part.to("meta") for part in chain))[0].shape == (3, 40)
