import pytest
import torch

from brainseg_torch.core.precision import quick_tanh
from brainseg_torch.nn import unet
from brainseg_torch.nn.layers import UNet


@pytest.mark.parametrize("shape", [(12, 8, 8), (13, 7, 10)])
def test_quick_kernels_and_slabs_give_the_logits_of_the_standard_layers(shape, monkeypatch):
    monkeypatch.setattr(unet, "FEWEST_SLABBED_VOXELS", 0)
    network = unet.ResidualUNet(inputs=2, widths=(4, 6, 8), classes=3)
    views = torch.randn(2, 2, *shape)
    whole, found = UNet.forward(network, views), network(views)
    torch.testing.assert_close(found, whole)
    weights = list(network.parameters())
    gradients = (torch.autograd.grad(each.square().mean(), weights) for each in (found, whole))
    torch.testing.assert_close(*gradients)
    with torch.no_grad():
        torch.testing.assert_close(network(views), whole)


def test_the_quick_tanh_has_the_values_and_gradient_of_tanh():
    values = torch.linspace(-100, 100, 20_001)
    torch.testing.assert_close(quick_tanh(values), values.tanh(), atol=3e-7, rtol=0)
    assert torch.autograd.gradcheck(quick_tanh, torch.randn(9).double().requires_grad_())
