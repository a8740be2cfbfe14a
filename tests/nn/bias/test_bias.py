import subprocess
import sys

import pytest
import torch

from brainseg_torch.nn.bias.basis import BiasField, PolynomialBiasField, fit_separable
from brainseg_torch.nn.bias.lowpass import LowPassBiasField
from brainseg_torch.nn.bias.reference import WhiteMatterReference

MODELS = [BiasField(), PolynomialBiasField(), LowPassBiasField(fwhm_mm=20)]


def test_the_separable_fit_equals_ridge_regression_on_the_full_design():
    residual, precision = torch.rand(2, 1, 5, 6, 7).double()
    bases = [torch.randn(size, count).double() for size, count in ((5, 2), (6, 3), (7, 4))]
    penalty = torch.rand(2, 3, 4).double()
    design = torch.einsum("xi,yj,zk->xyzijk", *bases).reshape(210, 24)
    weighted = design.T * (precision / precision.sum()).flatten()
    solution = torch.linalg.solve(
        weighted @ design + penalty.flatten().diag(), weighted @ residual.flatten()
    )
    torch.testing.assert_close(
        fit_separable(residual, precision, bases, penalty).flatten(), design @ solution
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_smooth_field_is_recovered_from_the_voxels_that_have_weight(model):
    x, y, z = torch.meshgrid(*[torch.linspace(-1, 1, 24)] * 3, indexing="ij")
    field = (0.2 * x - 0.1 * y**2 + 0.1 * x * z)[None]
    trusted = torch.rand_like(field) > 0.3
    residual = torch.where(trusted, field + 0.05 * torch.randn_like(field), 5)
    assert (model(residual, trusted.float(), (6, 6, 6)) - field).abs().mean() < 0.01


@pytest.mark.parametrize("model", MODELS)
def test_bias_models_pass_gradcheck(model):
    inputs = [torch.rand(1, 5, 5, 5).double().requires_grad_() for _ in "rp"]
    assert torch.autograd.gradcheck(lambda *pair: model(*pair, (9, 9, 9)), inputs, fast_mode=True)


def test_the_white_matter_reference_follows_the_bright_voxels():
    gain = torch.linspace(1, 1.3, 50)[:, None, None].expand(50, 30, 30)
    image = gain * torch.where(torch.rand(50, 30, 30) > 0.5, 1, 0.6)
    reference = WhiteMatterReference()(image, torch.ones_like(image, dtype=torch.bool), (3, 3, 3))
    assert (reference / gain - 1).abs().max() < 0.05


def test_several_channels_are_fitted_right_after_the_threads_are_set():
    """In a process of its own, because the fault that this guards against can hang."""
    program = """
import torch
from brainseg_torch.nn.bias.basis import BiasField
torch.set_num_threads(2)
field = torch.linspace(-0.2, 0.2, 20).expand(3, 20, 20, 20)
for _ in range(5):
    fitted = BiasField()(field, torch.ones_like(field), (9, 9, 9))
    assert (fitted - field).abs().max() < 0.01
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60, capture_output=True)
