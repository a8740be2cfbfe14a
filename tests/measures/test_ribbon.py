"""The bundled ribbon network, on folded sheets whose thickness is known."""

import pytest
import torch
from sheets import folds, is_inner, surfaces_of

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.measures.cortex.mesh import SurfaceError
from brainseg_torch.measures.cortex.ribbon import CorticalMaps, RibbonNetwork
from brainseg_torch.recipes.ribbon import CORTEX, WHITE, RibbonHead, RibbonPatches, train_ribbon

T1, FAINT_T1, T2 = (0.25, 0.6, 1), (0.3, 0.8, 1), (2.6, 1.5, 1)
FLAIR, FLAT = (0.2, 1.4, 1), (0.3, 0.99, 1)


@pytest.fixture(scope="module")
def network():
    return load_bundled(RibbonNetwork(), "ribbon").requires_grad_(False)


def scanned(fractions, levels=T1):
    cortex, white = gaussian_blur(fractions.data, [0.4] * 3)
    image = levels[0] * (1 - cortex - white) + levels[1] * cortex + levels[2] * white
    return (image + 0.015 * torch.randn(image.shape))[None]


def refined(network, fractions, image):
    return network(CorticalMaps(fractions, image, fractions.data[1]))


def thickness_mm(fractions):
    white, _, thickness = surfaces_of(fractions)
    return float(thickness[is_inner(white.positions)].mean())


@pytest.mark.parametrize("levels", [T1, FAINT_T1, T2])
def test_a_lost_blade_is_restored_from_the_image(network, levels):
    truth = folds(2.5, 1.0, turn=0, blade_mm=1.8)
    cortex, white = truth.data
    kept = white * (torch.arange(white.shape[2]) < 26)  # Without the tips of the gyri.
    lost = (white > 0.8) & (kept == 0)
    found = truth.with_data(torch.stack([cortex + white - kept, kept]))
    restored = refined(network, found, scanned(truth, levels)).data[1, lost] > 0.5
    assert lost.sum() > 500
    assert restored.float().mean() > 0.8


@pytest.mark.parametrize("levels", [FLAT, FLAIR])
def test_a_scan_without_a_white_border_gets_no_surfaces_but_its_t1_does(network, levels):
    truth = folds(2.5, 1.0)
    poor, t1 = scanned(truth, levels), scanned(truth)
    with pytest.raises(SurfaceError, match="T1-weighted"):
        refined(network, truth, poor)
    both = refined(network, truth, torch.cat([poor, t1]))
    torch.testing.assert_close(both.data, refined(network, truth, t1).data, atol=1e-4, rtol=0)


def test_thinning_is_measured_whatever_the_contrast(network):
    sheets = [folds(mm, gap_mm=2 * (3.5 - mm)) for mm in (2.0, 3.0)]
    (thin, thick), faint = (
        [thickness_mm(refined(network, each, scanned(each, levels))) for each in sheets]
        for levels in (T1, FAINT_T1)
    )
    assert thick - thin == pytest.approx(1, abs=0.25)
    assert faint == pytest.approx([thin, thick], abs=0.15)


def test_a_dark_lesion_under_the_cortex_stays_filled(network):
    truth = folds(2.5, 1.0)
    healthy = truth.data[1].clone()
    healthy[15:28, 15:28] = 0
    image = scanned(truth) - 0.4 * (truth.data[1] - healthy)
    filled = network(CorticalMaps(truth, image, healthy)).data[1]
    assert (filled[15:28, 15:28] >= truth.data[1, 15:28, 15:28] - 1e-6).all()


def test_an_artery_in_a_sulcus_is_no_white_matter(network):
    truth = folds(2.5, 1.0)
    artery = gaussian_blur(truth.data[1], (1.5,) * 3) < 0.05
    artery &= (truth.data[0] > 0.2) & ((torch.arange(artery.shape[2]) - 26).abs() < 2)
    maps = CorticalMaps(truth, scanned(truth).masked_fill(artery, 1.2), truth.data[1])
    misled, limited = (
        network(maps._replace(most_white=most)).data[1] > 0.5
        for most in (1.0, 10 * gaussian_blur(truth.data[1], (1.5,) * 3))
    )
    assert misled[artery].sum() > 20
    assert not limited[artery].any()
    assert torch.equal(limited[truth.data[1] > 0.5], misled[truth.data[1] > 0.5])


def test_the_fractions_stay_fractions_and_pass_gradients(network):
    truth = folds(2.5, 1.0).crop((slice(16, 26),) * 3)
    fractions = 0.9 * truth.data.double() + 0.03
    image, double = scanned(truth).double(), load_bundled(RibbonNetwork(), "ribbon").double()

    def found(fractions, image):
        return double(CorticalMaps(truth.with_data(fractions), image, 0.9 * fractions[1])).data

    maps = found(fractions, image)
    assert maps.min() >= 0 and maps.sum(0).max() <= 1 + 1e-9
    inputs = fractions.requires_grad_(), image.requires_grad_()
    assert torch.autograd.gradcheck(found, inputs, fast_mode=True)


def test_training_lowers_the_loss_on_new_patches(tmp_path):
    truth = folds(2.5, 1.0)
    cortex, white = truth.data
    labels = (CORTEX * (cortex > 0.5) + WHITE * (white > 0.5)).float()
    maps = Volume(torch.stack([cortex, white, white]), truth.affine)
    centres = torch.full((1, 3), 22)
    head = RibbonHead(truth.with_data(scanned(truth)), maps, truth.with_data(labels[None]), centres)
    inputs, wanted = RibbonPatches([head])[1000]
    trained = train_ribbon([head], 8, Loop(tmp_path, progress=False))
    before, after = (
        torch.nn.functional.cross_entropy(each.unet(inputs[None]), wanted[None])
        for each in (RibbonNetwork(), trained)
    )
    assert after < 0.9 * before


def test_one_hemispheres_grey_level_does_not_move_the_others_borders(network):
    truth = folds(2.5, 1.0)
    left = (torch.arange(truth.shape[0]) < 22).float()[:, None, None].expand(truth.shape)
    image = scanned(truth)
    brighter = image + 0.15 * truth.data[0] * (1 - left)

    def change(side):
        maps = CorticalMaps(truth, image, truth.data[1], left=side)
        before, after = (network(m).data for m in (maps, maps._replace(image=brighter)))
        return (after - before)[:, :6].abs().mean()

    assert change(left) < change(1.0) / 5


def test_slabs_give_what_the_whole_volume_gives():
    network, inputs = RibbonNetwork().double(), torch.randn(5, 101, 7, 6, dtype=torch.float64)
    whole = network.unet(inputs[None])[0].softmax(0)
    torch.testing.assert_close(network._probabilities(inputs), whole)
