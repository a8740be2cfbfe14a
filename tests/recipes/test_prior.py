import copy
from dataclasses import replace

import pytest
import torch

from brainseg_torch.core.anatomy import PARTS, ROW
from brainseg_torch.io.configs import read_config
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.models.settings import Builder
from brainseg_torch.nn.prior_network import PriorNetwork, as_logits
from brainseg_torch.recipes.default_model import DefaultModelOptions
from brainseg_torch.recipes.learner import Learner
from brainseg_torch.recipes.pairs import Pairs, Source
from brainseg_torch.recipes.pathology import patches_of, train_context
from brainseg_torch.recipes.prior import (
    nuclei_disagreement,
    train_prior,
    volume_disagreement,
    with_own_outline,
)
from brainseg_torch.simulation.donors import Donors
from brainseg_torch.simulation.labelled_heads import Landmarks

WIDE = 32, 32, 64, 112


def pairs_of(ball, kind, scan=0):
    return Pairs(
        {"ball": [Source(ball, Landmarks.of(ball), scan)]}, {kind: {"ball": (1, 0)}}, Donors(), 0
    )


def test_a_pair_shows_one_anatomy_under_two_protocols(ball):
    for pair, _ in (pairs_of(ball, "protocols")[n] for n in range(3)):
        assert not torch.equal(*pair.inputs)
        in_both = (pair.tissues[:, 0] == 0).all(0)
        difference = pair.tissues[:, 2:][:, :, in_both].diff(dim=0)
        assert in_both.any() and difference.abs().mean() < 0.01


def test_a_pair_shows_two_anatomies_under_one_protocol(ball):
    for pair, _ in (pairs_of(ball, "anatomies")[n] for n in range(3)):
        before, after = pair.tissues[:, 2:].sum((1, 2, 3, 4, 5))
        assert after < 0.99 * before
        assert torch.equal(*pair.inputs[:, 2:8])  # The position's error and the voxel size.


def test_only_a_free_view_may_find_more_csf_than_its_labels_have():
    labels = torch.tensor([[1.0, 0, 0.5], [0, 1, 0], [0, 0, 0.5]]).expand(2, -1, -1)
    found = torch.tensor([[0.25], [0.75], [0]]).expand(2, -1, 3)
    first, second = with_own_outline(labels, found, torch.tensor([0.0, 1]))
    assert torch.equal(first, labels[0])
    expected = torch.tensor([[0.25, 0, 0.125], [0.75, 1, 0.375], [0, 0, 0.5]])
    torch.testing.assert_close(second, expected)


def test_volumes_disagree_only_by_what_does_not_cancel_in_a_block():
    errors, shared = torch.zeros(2, 3, 20, 20, 20), torch.ones(20, 20, 20)
    errors += torch.randn(3, 20, 20, 20)
    errors[1, 0, ::2] += 1
    errors[1, 0, 1::2] -= 1
    assert volume_disagreement(errors, shared) < 1e-6
    errors[1, 1] += 0.1
    assert volume_disagreement(errors, shared) == pytest.approx(0.1, abs=1e-5)
    assert volume_disagreement(errors, 0 * shared) == 0


def test_a_constant_is_punished_for_a_loss_and_an_offset_is_not():
    true = torch.zeros(2, len(PARTS), 10, 10, 10)
    true[0, ROW["hippocampus"], :8], true[1, ROW["hippocampus"], :6] = 1, 1
    assert nuclei_disagreement(true + 0.05, true) < 1e-6
    assert nuclei_disagreement(true[:1].expand_as(true), true) > 0.02


def test_a_wider_network_starts_as_the_narrow_one_and_finds_no_pathology():
    narrow, wide = PriorNetwork(), Learner(WIDE)
    wide.start_from(narrow.unet)
    inputs = torch.randn(1, 16, 8, 8, 8)
    logits, pathology = wide(inputs)
    tolerance = {"atol": 0.02, "rtol": 0}  # It computes in 16 bits where the CPU can.
    torch.testing.assert_close(logits, as_logits(narrow.unet(inputs), inputs), **tolerance)
    assert pathology.softmax(1)[:, 0].min() > 0.95
    wide.hand_to((kept := PriorNetwork(widths=WIDE)).unet)
    torch.testing.assert_close(as_logits(kept.unet(inputs), inputs), logits, **tolerance)


def test_the_head_learns_a_finding_from_stored_features(ball, tmp_path):
    network = PriorNetwork(pathology=True)
    (*features, truth), *_ = patches_of(network, pairs_of(ball, "anatomies"), 1, tmp_path)
    truth = torch.zeros_like(truth)
    truth[..., 2] = 1
    train_context(network, [(*features, truth)], 20, Loop(tmp_path, progress=False))
    found = network.context([each[None].movedim(4, 1).float() for each in features])
    assert found.softmax(1)[:, 2].mean() > 0.8


@pytest.mark.parametrize("name", ["tissues", "pathology"])
def test_a_round_of_the_recipe_resumes_to_the_same_weights(name, ball, tmp_path):
    given = read_config("train_default_model")["bundled"]["default_model"]
    plan = replace(Builder().build(DefaultModelOptions, given)[0].round(name), steps=1)
    start, loop = Learner(WIDE), Loop(tmp_path, progress=False)
    first, second = copy.deepcopy(start), Learner(WIDE)
    for network in (first, second):
        train_prior(network, pairs_of(ball, "anatomies", None), plan, loop, name)
    assert not torch.equal(first.unet.stem.weight, start.unet.stem.weight)
    assert bool(first.context.logits.weight.any()) == plan.context
    assert all(map(torch.equal, first.parameters(), second.parameters()))
