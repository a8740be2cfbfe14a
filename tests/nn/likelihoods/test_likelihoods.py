from dataclasses import replace

import pytest
import torch
from helpers import LEVELS, toy_scan

from brainseg_torch.nn.likelihoods.fractions import PartialVolume
from brainseg_torch.nn.likelihoods.gaussian import GaussianMixture
from brainseg_torch.nn.likelihoods.histogram import HistogramLikelihood
from brainseg_torch.nn.likelihoods.mixels import MixelLikelihood
from brainseg_torch.nn.likelihoods.moments import gaussian_coefficients, moments, monomials
from brainseg_torch.nn.likelihoods.parzen import likeliest_width, parzen_density

LIKELIHOODS = [GaussianMixture(components=2), MixelLikelihood(), HistogramLikelihood()]


def test_gaussians_equal_torchs_own():
    values = torch.randn(3, 3).double() @ torch.randn(3, 400).double()
    _, means, covariances = moments(values, torch.ones(1, 400).double())
    torch.testing.assert_close(covariances[0], values.cov(correction=0), rtol=2e-3, atol=1e-4)
    expected = torch.distributions.MultivariateNormal(means, covariances).log_prob(values.T)
    torch.testing.assert_close(
        gaussian_coefficients(means, covariances)[0] @ monomials(values), expected
    )


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_each_density_integrates_to_one_and_peaks_at_its_tissue(likelihood):
    scan, truth = toy_scan()
    ramp = torch.linspace(0.1, 2, 16**3)
    tissues = likelihood(scan, truth, likelihood(scan, truth))
    density = tissues.log_density(replace(scan, image=ramp.view(1, 16, 16, 16))).flatten(1).exp()
    axis = ramp.log() if isinstance(likelihood, GaussianMixture) else ramp
    torch.testing.assert_close(torch.trapezoid(density, axis), torch.ones(3), atol=0.02, rtol=0)
    torch.testing.assert_close(ramp[density.argmax(1)], LEVELS, atol=0.02, rtol=0)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_likelihoods_pass_gradcheck(likelihood):
    scan, truth = toy_scan(4, noise=0.1, dtype=torch.float64, channels=2)

    def run(image):
        changed = replace(scan, image=image)
        return likelihood(changed, 0.1 + 0.7 * truth).log_density(changed)

    assert torch.autograd.gradcheck(run, scan.image.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("likelihood", LIKELIHOODS[:2])
def test_the_look_up_table_agrees_with_the_differentiable_pass(likelihood):
    scan, truth = toy_scan(60, noise=0.05)
    tissues = likelihood(scan, truth)
    exact = tissues.log_density(replace(scan, image=scan.image.clone().requires_grad_()))
    assert 0 < (tissues.log_density(scan) - exact).abs().max() < 0.05


def test_outliers_do_not_drag_a_tissue():
    scan, truth = toy_scan()
    scan.image[:, :4, :6, :6] = 2.5
    likelihood, tissues = MixelLikelihood(), None
    for _ in range(6):
        tissues = likelihood(scan, truth, tissues)
    torch.testing.assert_close(tissues.means[:3, 0], LEVELS, atol=0.01, rtol=0)


def test_fractions_recover_a_known_mixture_and_sum_to_one():
    scan, _ = toy_scan(24)
    true = torch.zeros(3, 24, 24, 24)
    true[0, :8], true[1, 8:16], true[2, 16:] = 1, 1, 1
    true[:2, 8] = torch.tensor([0.25, 0.75])[:, None, None]
    true[1:, 16] = torch.tensor([0.375, 0.625])[:, None, None]
    image = torch.tensordot(LEVELS, true, 1) + 0.01 * torch.randn(1, 24, 24, 24)
    fractions = PartialVolume()(replace(scan, image=image), true.round())
    torch.testing.assert_close(fractions.sum(0), torch.ones(24, 24, 24))
    torch.testing.assert_close(fractions.mean((2, 3)), true.mean((2, 3)), atol=0.02, rtol=0)


def test_parzen_densities_equal_a_direct_sum():
    points, samples, weights = torch.rand(2, 5, 7), torch.rand(2, 9, 7), torch.rand(2, 9, 3)
    squares = (points[:, :, None] - samples[:, None]).square().sum(3)
    expected = ((-squares / (2 * 0.4**2)).exp()[..., None] * weights[:, None]).sum(2)
    torch.testing.assert_close(
        parzen_density(points, samples, weights, torch.tensor(0.4)), expected
    )


def test_the_kernel_width_maximises_the_likelihood():
    points, samples = 0.1 * torch.randn(2, 1, 200, 7)
    width = likeliest_width(points, samples)

    def log_likelihood(sigma):
        density = parzen_density(points, samples, torch.ones(1, 200, 1), sigma)
        return density.log().mean() - 7 * sigma.log()

    assert log_likelihood(width) > max(log_likelihood(0.9 * width), log_likelihood(1.1 * width))
