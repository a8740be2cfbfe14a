import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional

from brainseg_torch.core import filters
from brainseg_torch.core.filters import gaussian_blur, neighbour_mean, pick, resize
from brainseg_torch.core.morphology import bounding_box, dilate, largest_component
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.volume import Volume


def test_enlarging_is_trilinear_and_halving_is_averaging():
    data = torch.rand(2, 4, 6, 8)
    expected = functional.interpolate(data[None], (9, 7, 20), mode="trilinear")[0]
    torch.testing.assert_close(resize(data, (9, 7, 20)), expected)
    torch.testing.assert_close(resize(data, (2, 3, 4)), functional.avg_pool3d(data, 2))


def test_picking_takes_the_nearest_voxel():
    data = torch.rand(1, 9, 10, 11)
    expected = functional.interpolate(data[None], (3, 7, 5), mode="nearest-exact")[0]
    assert torch.equal(pick(data, (3, 7, 5)), expected)


def test_blur_matches_scipy_away_from_the_edges():
    data = torch.rand(20, 20, 20)
    expected = ndimage.gaussian_filter(data.numpy(), (1, 0.7, 1.2), truncate=6)
    found = gaussian_blur(data, (1, 0.7, 1.2))
    np.testing.assert_allclose(found[7:13, 7:13, 7:13], expected[7:13, 7:13, 7:13], atol=1e-5)


def test_neighbour_mean_and_dilation_match_scipy():
    data, cross = torch.rand(6, 7, 8), ndimage.generate_binary_structure(3, 1)
    expected = ndimage.convolve(data.numpy(), cross / 7, mode="constant")
    np.testing.assert_allclose(neighbour_mean(data), expected, atol=1e-6)
    assert (dilate(data > 0.9).numpy() == ndimage.binary_dilation(data > 0.9)).all()


def test_the_largest_piece_is_kept_and_filled():
    mask = torch.zeros(10, 10, 10, dtype=torch.bool)
    mask[0:5, 1:6, 2:7] = True
    solid = mask.clone()
    mask[2, 3, 4], mask[8, 8, 8] = False, True
    assert torch.equal(largest_component(mask), solid)
    assert bounding_box(solid, (1, 1, 1)) == (slice(0, 6), slice(0, 7), slice(1, 8))


def test_most_probable_is_argmax():
    scores = torch.randint(4, (7, 500)).float()
    assert torch.equal(most_probable(scores).long(), scores.argmax(0))


def test_cropping_and_resampling_keep_world_positions():
    for _ in range(10):
        affine = torch.eye(4, dtype=torch.float64)
        affine[:3] = torch.randn(3, 4) * 0.3 + torch.eye(3, 4) * 2
        grid = Volume(torch.zeros(1, 12, 14, 16), affine)
        world = grid.with_data(grid.points_mm())
        part = world.crop((slice(2, 10), slice(2, 12), slice(4, 14)))
        for each in (part, world.onto(part.resampled(1))):
            torch.testing.assert_close(each.data, each.points_mm(), atol=1e-4, rtol=0)
            torch.testing.assert_close(world.sample(each.data), each.data, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rows", [(), (2,), (2, 3)])
@pytest.mark.parametrize("new", [(41, 37, 50), (9, 40, 5)])
def test_skipping_a_matrixs_zeros_changes_no_product(rows, new, monkeypatch):
    monkeypatch.setattr(filters, "FEWEST_BANDED_VOXELS", 1)
    data = torch.randn(*rows, 22, 35, 18, dtype=torch.float64).transpose(-1, -3)
    sizes = zip(new, data.shape[-3:], strict=True)
    matrices = [torch.randn(size).double().triu(-20).tril(3) for size in sizes]
    matrices[1] = matrices[1].flip(0)
    expected = torch.einsum("...ijk,ai,bj,ck->...abc", data, *matrices)
    torch.testing.assert_close(filters.along_axes(data, matrices), expected)
