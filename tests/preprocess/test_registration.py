import pytest
import torch
from scipy.spatial.transform import Rotation

from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.atlas import in_atlas_space
from brainseg_torch.preprocess.intensity import network_input
from brainseg_torch.preprocess.registration import (
    jacobian_determinant,
    register_linear,
    register_nonrigid,
    world_gradient,
)


@pytest.fixture
def template(model):
    return in_atlas_space(model.atlas.template)


@pytest.mark.parametrize("scale", [(1, 1, 1), (1.1, 1.05, 1.15)])
def test_a_known_affine_is_recovered_wherever_the_origin_is(template, scale):
    true = torch.eye(4, dtype=torch.float64)
    turn = Rotation.from_euler("xyz", [25, -10, 8], degrees=True).as_matrix()
    true[:3, :3], true[:3, 3] = torch.from_numpy(turn * scale), torch.tensor([900.0, -500, 70])
    moved = Volume(template.data, true.inverse() @ template.affine)
    found = register_linear(moved, template, rigid=scale[0] == 1)
    points = moved.points_mm()[:, template.data[0] < 0.5]
    assert (transform(found, points) - transform(true, points)).norm(dim=0).mean() < 0.7


def test_the_warp_lowers_the_error_without_folds_and_has_a_gradient(template):
    points = template.points_mm()
    true = points + 4 * torch.sin(points.roll(1, 0) / 25)
    fixed = template.with_data(template.sample(true).requires_grad_())
    found = register_nonrigid(fixed, template, torch.eye(4), smoothness_mm=6, iterations=20)
    brain = fixed.data[0] < 0.5
    before, after = ((each - true).norm(dim=0)[brain].mean() for each in (points, found))
    assert after < 0.6 * before
    assert jacobian_determinant(template.with_data(found)).min() > 0
    assert torch.autograd.grad(after, fixed.data)[0].abs().sum() > 0


def test_the_jacobian_finds_a_fold(template):
    mirrored = template.points_mm() * torch.tensor([-1, 1, 1])[:, None, None, None]
    assert jacobian_determinant(template.with_data(mirrored)).max() < 0


def test_registration_and_the_network_run_on_the_meta_device(template):
    volume = template.to("meta")
    matrix = register_linear(volume, volume)
    assert register_nonrigid(volume, volume, matrix, smoothness_mm=6, iterations=1).is_meta
    views = network_input(*volume.data[:2])[None]
    assert ResidualUNet(inputs=2, widths=(4, 8), classes=2).to("meta")(views).shape == (
        1,
        2,
        *volume.shape,
    )


@pytest.mark.parametrize("shape", [(5, 4, 3), (2, 2, 2)])
def test_gradients_and_jacobians_are_those_of_torch_on_an_oblique_grid(shape):
    affine = torch.eye(4, dtype=torch.float64)
    affine[:3] += 0.3 * torch.randn(3, 4)
    volume = Volume(torch.randn(3, *shape, dtype=torch.float64, requires_grad=True), affine)
    by_index = torch.stack(torch.gradient(volume.data, dim=(1, 2, 3)), 1)
    expected = torch.einsum("ij,ci...->cj...", affine[:3, :3].inverse(), by_index)
    torch.testing.assert_close(world_gradient(volume), expected)
    torch.testing.assert_close(jacobian_determinant(volume), expected.permute(2, 3, 4, 0, 1).det())
    assert torch.autograd.gradcheck(
        lambda data: jacobian_determinant(volume.with_data(data)), [volume.data], fast_mode=True
    )
