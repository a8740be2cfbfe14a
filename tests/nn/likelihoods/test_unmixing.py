from dataclasses import replace

import pytest
import torch
from helpers import LEVELS, toy_scan

from brainseg_torch.nn.likelihoods.unmixing import (
    pure_levels,
    unmix_scan,
    unmixed,
    with_whole_nuclei,
)

LEVEL, LOW = LEVELS.double()[:, None], torch.tensor(1e-9).double()


def column(*values):
    return torch.tensor(values).double()[:, None]


def test_it_is_the_kalman_update_of_a_multinomial():
    prior = torch.randn(3, 20).double().softmax(0)
    intensity = (prior * LEVEL).sum(0) + 0.02 * torch.randn(20)
    found = unmixed(prior, intensity, LEVEL, torch.tensor(0.01))
    for mean, value, result in zip(prior.T, intensity, found.T, strict=True):
        covariance, levels = mean.diag() - mean.outer(mean), LEVEL[:, 0]
        gain = covariance @ levels / (levels @ covariance @ levels + 0.01)
        torch.testing.assert_close(result, mean + gain * (value - levels @ mean))


@pytest.mark.parametrize("grey", [0.0, 0.2, 0.9])
def test_of_two_tissues_the_intensity_says_how_much_and_a_third_stays_out(grey):
    truth = column(1 - grey, grey, 0)
    found = unmixed(column(0.4, 0.6, 0), (truth * LEVEL).sum(0), LEVEL, LOW)
    torch.testing.assert_close(found, truth, atol=1e-6, rtol=0)


def test_without_contrast_the_prior_stays():
    prior, levels = column(0.3, 0.7, 0), column(1, 1, 2)
    torch.testing.assert_close(unmixed(prior, torch.tensor([0.5]), levels, LOW), prior)


def test_unmixing_passes_gradients():
    prior = torch.randn(3, 5).mul(0.3).double().softmax(0)
    inputs = prior, (prior * LEVEL).sum(0) + 0.02, LEVEL.clone(), torch.tensor(0.01).double()
    assert torch.autograd.gradcheck(unmixed, [each.requires_grad_() for each in inputs])


def test_a_nucleus_is_split_by_the_posterior_and_keeps_its_csf():
    fractions, posterior = column(0.1, 0.6, 0.3), column(0, 1, 0)
    found = with_whole_nuclei(fractions, posterior, torch.ones(1).double())
    torch.testing.assert_close(found, column(0.1, 0.9, 0), atol=1e-5, rtol=0)
    torch.testing.assert_close(
        with_whole_nuclei(fractions, posterior, torch.zeros(1).double()), fractions
    )


def test_a_loss_that_the_prior_does_not_see_shows_in_full():
    scan, truth = toy_scan(32, noise=0.005)
    at_csf = truth[1] * truth[0].roll(1, 0)
    prior = truth + 0.5 * at_csf * torch.tensor([1, -1, 0])[:, None, None, None]

    def grey(lost):
        image = scan.image + (0.4 + lost) * at_csf * (LEVELS[0] - LEVELS[1])
        changed = replace(scan, image=image)
        assert pure_levels(changed, prior)[0][0, :3] == pytest.approx(LEVELS, abs=0.01)
        return unmix_scan(changed, prior, torch.ones(1, 1, 1), None)[1].sum()

    assert (grey(0) - grey(0.3)) / (0.3 * at_csf.sum()) == pytest.approx(1, abs=0.03)
