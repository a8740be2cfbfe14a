import torch

from brainseg_torch.nn.bias.slopes import fit_to_slopes


def test_the_field_is_found_whatever_lies_beyond_an_edge_or_the_mask():
    x, y, z = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (20, 24, 22)), indexing="ij")
    mask, field = x * x + y * y + z * z < 1, 0.3 * y - 0.2 * x * x + 0.1 * x * z
    image = field + 0.02 * torch.randn_like(x) - 1.2 * (x > 0.2) + ~mask * 0.3 * z
    found = fit_to_slopes(image, mask)
    assert (found - field)[mask].std() < 0.01 and abs(found[mask].mean()) < 1e-5


def test_the_fit_passes_gradients():
    image = (0.05 * torch.randn(4, 4, 4, dtype=torch.float64)).requires_grad_()
    mask = torch.rand(4, 4, 4) > 0.1
    assert torch.autograd.gradcheck(lambda each: fit_to_slopes(each, mask), image, fast_mode=True)
