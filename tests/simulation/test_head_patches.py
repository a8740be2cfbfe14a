import pytest
import torch

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.preprocess.prior_network import PriorNetwork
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
)


@pytest.fixture(scope="module")
def ball():
    """Two hemispheres in a skull, with a thalamus each, and a scan that is bright in WM."""
    points = torch.stack(torch.meshgrid(*[torch.arange(64) - 31.5] * 3, indexing="ij"))
    radius, right = points.norm(dim=0), points[0] > 0
    numbers = torch.zeros(64, 64, 64, dtype=torch.long)
    for most, pair in (
        (30, (515, 515)),
        (27, (24, 24)),
        (24, (3, 42)),
        (20, (2, 41)),
        (9, (10, 49)),
    ):
        numbers[radius < most] = torch.tensor(pair)[right.long()][radius < most]
    numbers[(points[0].abs() < 2) & (radius < 24) & (radius > 9)] = 24
    scan = gaussian_blur(0.5 * (numbers > 0) + (numbers == 2) + (numbers == 41), (0.5,) * 3)
    return LabelledHead(encode_labels(numbers, meninges=True), [scan], [(1, 1, 1)])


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


def test_training_resumes_to_the_same_weights(ball, tmp_path):
    groups, loop = {"ball": [Source(ball, Landmarks.of(ball))]}, Loop(tmp_path, progress=False)
    stage = Stage(steps=1, learning_rate=0.01, patches={"ball": (1, 1)})
    first, second = PriorNetwork(), PriorNetwork()
    before = first.unet.stem.weight.clone()
    for network in (first, second):
        train_prior(network, groups, stage, loop, "stage", 0)
    assert not torch.equal(first.unet.stem.weight, before)
    assert all(map(torch.equal, first.parameters(), second.parameters()))
