from dataclasses import replace

import pytest
import torch
from helpers import toy_scan

from brainseg_torch.lightning.gradients.class_weights import degraded
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.nn import GaussianMixture, MeanField
from brainseg_torch.nn.likelihoods.noise import noise_level
from brainseg_torch.nn.priors.maps import AtlasPrior
from brainseg_torch.nn.weights import ClassWeights


def weighed():
    parts = {"prior": AtlasPrior(), "likelihood": GaussianMixture(), "spatial": MeanField()}
    return ExpectationMaximisation(**parts, weights=ClassWeights(n_classes=3), prior_floor=1e-9)


def test_noisy_weights_leave_a_scan_like_the_cohorts_to_the_prior():
    method, (scan, _) = weighed(), toy_scan(noise=0.05)
    method.weights.noisy.data.fill_(0.7)
    method.weights.usual_noise_level.copy_(noise_level(scan))
    prior = method.prior(scan)[1:].softmax(0)
    torch.testing.assert_close(method(scan).posterior, prior)
    noisier = method(replace(scan, image=toy_scan(noise=0.15)[0].image)).posterior
    assert (noisier - prior).abs().mean() > 0.1


def test_weights_pass_gradcheck():
    method, (scan, _) = weighed().double(), toy_scan(5, noise=0.05, dtype=torch.float64)
    method.weights.usual_noise_level.copy_(noise_level(scan) - 0.1)
    method.tolerance, method.iterations = 0, 1

    def run(image, clean, noisy):
        state = {"weights.clean": clean, "weights.noisy": noisy}
        return torch.func.functional_call(method, state, replace(scan, image=image)).posterior

    inputs = scan.image, *(0.1 + 0.8 * torch.rand(3, 3).double() for _ in "cn")
    assert torch.autograd.gradcheck(run, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_degrading_adds_the_noise_and_the_field_asked_for():
    brain = torch.zeros(24, 24, 24, dtype=torch.bool)
    brain[2:] = True
    image = 200.0 * brain[None]
    biased, noisy = degraded(image, brain, 0, 0.4, 0), degraded(image, brain, 0.05, 0, 0)
    assert [float(end) for end in biased[0, brain].aminmax()] == pytest.approx([160, 240])
    assert float(noisy[0, brain].std()) == pytest.approx(10, rel=0.05)
    assert not noisy[0, ~brain].any()
