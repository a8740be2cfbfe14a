from dataclasses import replace

import pytest
import torch

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.brains import LEFT_SIDE, RIGHT_SIDE, SIDES
from brainseg_torch.simulation.head_patches import HeadPatches
from brainseg_torch.simulation.labelled_heads import (
    DEPTHS,
    MENINGES,
    Landmarks,
    kind_of,
    structure_of_kinds,
    tissue_of_structures,
)
from brainseg_torch.simulation.protocol_pairs import BestViews


@pytest.mark.parametrize("seed", range(4))
def test_a_mask_that_follows_the_gyri_keeps_all_the_brain(ball, seed):
    class Stripped(HeadPatches):
        stripped = dilated = fading = 1.0

    draw = Stripped(seed)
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


def tissue_means(head, seed, **shares):
    """Of CSF, GM and WM, before the scanner changes them, and the contrast's name."""
    draw = HeadPatches(seed)
    vars(draw).update(shares)
    pose = HeadPatches(0).pose(head, Landmarks.of(head), 64, deep=True, scan=0)
    cube = draw.specimen(head, pose, scan=0, phantom=False)
    return *(cube.image[each > 0.9].median() for each in cube.fractions[1:]), cube.contrast


@pytest.mark.parametrize("seed", range(8))
def test_a_real_t1_can_lose_contrast_or_turn_into_another(ball, seed):
    tissues = tissue_of_structures()[structure_of_kinds()[ball.codes.long() // (DEPTHS * SIDES)]]
    head = replace(ball, scans=[torch.tensor([0, 0.2, 0.6, 1])[tissues]])
    csf, grey, white, _ = tissue_means(head, seed, low_contrast=1)
    assert csf == pytest.approx(0.2) and 0.34 < (white - grey) / 0.4 < 0.81
    _, grey, white, contrast = tissue_means(head, seed, recontrasted=1)
    assert contrast != "T1" and (grey < white if contrast == "signed" else grey > 1.03 * white)
