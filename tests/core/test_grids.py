"""Properties of orientations and grids, over seeded random affines."""

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from brainseg_torch.core.filters import coarser, pick, resize
from brainseg_torch.core.orientation import Orientation
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=30)


def three(strategy):
    return st.tuples(strategy, strategy, strategy)


shapes = three(st.integers(2, 12))


@st.composite
def grids(draw, shapes=shapes):
    """An oblique grid in any order of axes, whose voxels hold their own world position."""
    turn = nib.eulerangles.euler2mat(*draw(three(st.floats(-0.35, 0.35))))
    steps = np.multiply(draw(three(st.floats(0.5, 5))), draw(three(st.sampled_from([-1, 1]))))
    linear = turn[:, draw(st.permutations(range(3)))] * steps
    affine = torch.from_numpy(nib.affines.from_matvec(linear, draw(three(st.floats(-200, 200)))))
    empty = Volume(torch.empty(0, *draw(shapes), dtype=torch.float64), affine)
    return Volume(empty.points_mm(), affine)


@seeded
@given(grids())
def test_turning_upright_moves_no_voxel_in_the_world_and_can_be_undone(grid):
    turn = Orientation.of(grid)
    upright = Volume(turn.to_ras(grid.data), turn.affine)
    assert nib.aff2axcodes(upright.affine.numpy()) == ("R", "A", "S")
    torch.testing.assert_close(upright.data, upright.points_mm())
    assert torch.equal(turn.restored(upright.data), grid.data)


@seeded
@given(grids(three(st.integers(24, 27))))
def test_a_file_is_turned_as_a_tensor_is_and_goes_back_to_its_own_grid(grid):
    values = torch.rand(grid.shape)
    image, turn = (
        read_image(nib.Nifti1Image(values.numpy(), grid.affine.numpy())),
        Orientation.of(grid),
    )
    assert torch.equal(image.volume.data[0], turn.to_ras(values))
    torch.testing.assert_close(image.volume.affine, turn.affine, atol=1e-3, rtol=0)
    assert torch.equal(image.grid.to_file(image.volume.data[0]), values)


@seeded
@given(grids(), st.data())
def test_a_crop_keeps_its_place_and_sampling_finds_it(grid, data):
    starts = [data.draw(st.integers(0, size - 1)) for size in grid.shape]
    part = grid.crop(tuple(slice(s, n) for s, n in zip(starts, grid.shape, strict=True)))
    torch.testing.assert_close(part.data, part.points_mm())
    torch.testing.assert_close(grid.sample(part.data), part.data)
    torch.testing.assert_close(grid.onto(part).data, part.data)
    assert part.same_grid(grid) == (not any(starts))


@seeded
@given(grids(), shapes)
def test_resizing_keeps_the_field_of_view(grid, shape):
    other = grid.with_data(resize(grid.data, shape))
    torch.testing.assert_close(
        other.points_mm().mean((1, 2, 3)), grid.data.mean((1, 2, 3)), atol=1e-5, rtol=0
    )
    torch.testing.assert_close(other.with_data(grid.data).affine, grid.affine, atol=1e-5, rtol=0)
    half_voxel = grid.affine[:3, :3].abs().sum(1)[:, None, None, None] / 2 + 1e-5
    assert ((pick(grid.data, shape) - other.points_mm()).abs() <= half_voxel).all()
    assert ((other.data - other.points_mm()).abs() <= half_voxel).all()


@seeded
@given(grids(), st.floats(0.3, 40))
def test_a_coarser_grid_is_never_finer_and_never_flat(grid, resolution_mm):
    shape = coarser(grid.shape, grid.spacing_mm, resolution_mm)
    assert all(2 <= new <= old for new, old in zip(shape, grid.shape, strict=True))


@pytest.mark.parametrize("count", [0, 50_001, 50_002])
def test_many_points_are_sampled_as_few_are(count):
    volume, points = Volume(torch.rand(2, 5, 6, 7), torch.eye(4).double()), 5 * torch.rand(3, count)
    expected = torch.cat([volume.sample(some) for some in points.split(20_000, 1)], 1)
    torch.testing.assert_close(volume.sample(points), expected)
