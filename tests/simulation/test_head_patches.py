from dataclasses import replace

import pytest
import torch
from torch.nn.functional import one_hot

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.preprocess.prior_network import PriorNetwork
from brainseg_torch.recipes.consistency import (
    Pairs,
    train_consistency,
    volume_disagreement,
    with_own_outline,
)
from brainseg_torch.recipes.label_fusion import LabelFusion
from brainseg_torch.recipes.prior import Source, Stage, train_prior
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.brains import LEFT_SIDE, RIGHT_SIDE, SIDES
from brainseg_torch.simulation.head_patches import HeadPatches
from brainseg_torch.simulation.labelled_heads import (
    DEPTHS,
    MENINGES,
    LabelledHead,
    Landmarks,
    encode_labels,
    kind_of,
    structure_of_kinds,
    tissue_of_structures,
)
from brainseg_torch.simulation.protocol_pairs import BestViews


def head_with(thalamus_mm):
    """Two hemispheres in a skull, with a thalamus each, and a scan that is bright in WM."""
    points = torch.stack(torch.meshgrid(*[torch.arange(64) - 31.5] * 3, indexing="ij"))
    radius, right = points.norm(dim=0), points[0] > 0
    numbers = torch.zeros(64, 64, 64, dtype=torch.long)
    for most, pair in (
        (30, (515, 515)),
        (27, (24, 24)),
        (24, (3, 42)),
        (20, (2, 41)),
        (thalamus_mm, (10, 49)),
    ):
        numbers[radius < most] = torch.tensor(pair)[right.long()][radius < most]
    numbers[(points[0].abs() < 2) & (radius < 24) & (radius > 9)] = 24
    scan = gaussian_blur(0.5 * (numbers > 0) + (numbers == 2) + (numbers == 41), (0.5,) * 3)
    return LabelledHead(encode_labels(numbers, meninges=True), [scan], [(1, 1, 1)])


@pytest.fixture(scope="module")
def ball():
    return head_with(9)


def test_the_atlases_vote_on_a_hidden_border_and_leave_the_rest():
    def rows(head):
        return structure_of_kinds()[head.codes.long() // (DEPTHS * SIDES)]

    small, atlases = head_with(6), [head_with(mm) for mm in (8, 9, 12)]
    tissues = tissue_of_structures()[rows(small)]
    fused = LabelFusion(atlases)(replace(small, fractions=(255 * one_hot(tissues, 4)).byte()))
    found, middle = (rows(each) == ROW["thalamus"] for each in (fused, atlases[1]))
    assert (found & middle).sum() / (found | middle).sum() > 0.8
    assert torch.equal(rows(fused)[~found], rows(small)[~found])
    assert (fused.fractions.sum(3) == 255).all() and fused.fractions[found][:, 2].min() > 127


@pytest.mark.parametrize("seed", range(4))
def test_a_mask_that_follows_the_gyri_keeps_all_the_brain(ball, seed):
    class Stripped(HeadPatches):
        stripped = 1.0

    draw = Stripped(seed, dilated=1, fading=1)
    pose = draw.pose(ball, Landmarks.of(ball), 64, deep=True, scan=0)
    patch, whole = (each.view(ball, pose, scan=0, phantom=False) for each in (draw, BestViews(1)))
    assert (patch.image > 0).sum() < (whole.image > 0).sum()
    assert patch.fractions[2:].sum() > 0.95 * whole.fractions[2:].sum()


def test_a_falx_parts_the_hemispheres_and_is_no_tissue(ball):
    kinds = ball.codes.long() // (DEPTHS * SIDES)
    falx = (kinds == kind_of("dura", MENINGES)).nonzero()
    assert len(falx) > 1000 and (falx[:, 0] - 31.5).abs().max() < 2
    assert structure_of_kinds()[kind_of("dura", MENINGES)] == ROW["outer_csf"]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("scan", [None, 0])
def test_a_patch_has_whole_fractions_and_its_left_on_the_left(ball, seed, scan):
    patch = HeadPatches(seed)(ball, Landmarks.of(ball), 48, deep=True, scan=scan)
    assert patch.image.isfinite().all() and patch.image.min() >= 0
    assert torch.allclose(patch.fractions.sum(0), torch.ones(()), atol=1e-4)
    left, right = (
        (patch.sides == s).nonzero()[:, 0].float().mean() for s in (LEFT_SIDE, RIGHT_SIDE)
    )
    assert left < right
    if scan is not None:
        assert (
            patch.image[patch.fractions[3] > 0.9].mean()
            > patch.image[patch.fractions[2] > 0.9].mean()
        )


@pytest.mark.parametrize("seed", range(6))
def test_larger_voxels_do_not_shift_the_image(seed):
    ramp = torch.arange(60.0).expand(60, 60, 60) + 10
    found = Acquisition(seed).acquire(ramp, (2, 1, 3), 0, 0)
    assert (found - ramp)[..., 20:40].abs().max() < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_bright_dura_is_never_tissue_and_takes_none(ball, seed):
    pose = BestViews(seed).pose(ball, Landmarks.of(ball), 64, deep=True, scan=0)
    patches = []
    for young in (0, 1):
        draw = BestViews(seed)
        draw.young, draw._kept = young, lambda depth, _: depth >= 0
        patches.append(draw.view(ball, pose, scan=0, phantom=False))
    plain, young = (patch.fractions.sum((1, 2, 3)) for patch in patches)
    assert torch.equal(plain[2:], young[2:]) and young[1] < plain[1]
    assert torch.allclose(patches[1].fractions.sum(0), torch.ones(()), atol=1e-4)


def tissue_means(draw, head):
    """Of CSF, GM and WM, before the scanner changes them."""
    draw._scanned = lambda image, *_: (image, (1, 1, 1))
    draw._with_pathology, draw.young = lambda image, *_, **__: image, 0
    pose = HeadPatches(0).pose(head, Landmarks.of(head), 64, deep=True, scan=0)
    patch = draw.view(head, pose, scan=0, phantom=False)
    return torch.stack([patch.image[each > 0.9].median() for each in patch.fractions[1:]])


@pytest.mark.parametrize("seed", range(4))
def test_a_real_t1_can_lose_contrast_or_turn_into_another(ball, seed):
    tissues = tissue_of_structures()[structure_of_kinds()[ball.codes.long() // (DEPTHS * SIDES)]]
    head = replace(ball, scans=[torch.tensor([0, 0.2, 0.6, 1])[tissues]])
    csf, grey, white = tissue_means(BestViews(seed, low_contrast=1), head)
    assert csf == pytest.approx(0.2) and 0.34 < (white - grey) / 0.4 < 0.81
    _, grey, white = tissue_means(BestViews(seed, recontrasted=1), head)
    assert grey > 1.03 * white


def test_only_the_second_view_may_find_more_csf_than_its_labels_have():
    labels = torch.tensor([[1.0, 0, 0.5], [0, 1, 0], [0, 0, 0.5]]).expand(2, -1, -1)
    found = torch.tensor([[0.25], [0.75], [0]]).expand(2, -1, 3)
    first, second = with_own_outline(labels, found)
    assert torch.equal(first, labels[0])
    expected = torch.tensor([[0.25, 0, 0.125], [0.75, 1, 0.375], [0, 0, 0.5]])
    torch.testing.assert_close(second, expected)


def test_a_pair_shows_one_anatomy_under_two_protocols(ball):
    stage = Stage(steps=1, learning_rate=0.01, patches={"ball": (0, 1)})
    pairs = Pairs({"ball": [Source(ball, Landmarks.of(ball), 0)]}, stage, 0)
    for inputs, fractions, *_ in (pairs[n] for n in range(3)):
        assert not torch.equal(*inputs)
        in_both = (fractions[:, 0] == 0).all(0)
        assert in_both.any() and torch.equal(*fractions[:, 2:][:, :, in_both])


def test_volumes_disagree_only_by_what_does_not_cancel_in_a_block():
    errors, shared = torch.zeros(2, 3, 20, 20, 20), torch.ones(20, 20, 20)
    errors += torch.randn(3, 20, 20, 20)
    errors[1, 0, ::2] += 1
    errors[1, 0, 1::2] -= 1
    assert volume_disagreement(errors, shared) < 1e-6
    errors[1, 1] += 0.1
    assert volume_disagreement(errors, shared) == pytest.approx(0.1, abs=1e-5)
    assert volume_disagreement(errors, 0 * shared) == 0


@pytest.mark.parametrize("train", [train_prior, train_consistency])
def test_training_resumes_to_the_same_weights(train, ball, tmp_path):
    groups, loop = {"ball": [Source(ball, Landmarks.of(ball))]}, Loop(tmp_path, progress=False)
    stage = Stage(steps=1, learning_rate=0.01, patches={"ball": (1, 1)})
    first, second = PriorNetwork(), PriorNetwork()
    before = first.unet.stem.weight.clone()
    for network in (first, second):
        train(network, groups, stage, loop, "stage", 0)
    assert not torch.equal(first.unet.stem.weight, before)
    assert all(map(torch.equal, first.parameters(), second.parameters()))
