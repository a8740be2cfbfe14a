from dataclasses import replace

import pytest
import torch
from helpers import LEVELS, toy_scan
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import brainseg_torch as bs
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.nn.bias.basis import BiasField, PolynomialBiasField
from brainseg_torch.nn.bias.lowpass import LowPassBiasField
from brainseg_torch.nn.likelihoods.fractions import PartialVolume
from brainseg_torch.nn.likelihoods.gaussian import GaussianMixture
from brainseg_torch.nn.likelihoods.histogram import HistogramLikelihood
from brainseg_torch.nn.likelihoods.mixels import MixelLikelihood
from brainseg_torch.nn.priors.maps import AtlasPrior
from brainseg_torch.nn.spatial.mrf import IteratedModes, MeanField

PARTS = [
    (MixelLikelihood, MeanField, BiasField),
    (GaussianMixture, IteratedModes, LowPassBiasField),
    (HistogramLikelihood, MeanField, PolynomialBiasField),
]


def em(likelihood, spatial, bias, **options):
    parts = {"likelihood": likelihood(), "spatial": spatial(), "bias": bias()}
    return ExpectationMaximisation(prior=AtlasPrior(), **parts, **options)


@pytest.mark.parametrize("parts", PARTS)
def test_em_recovers_known_means_and_a_known_field(parts):
    field = torch.linspace(-0.15, 0.15, 32)[:, None, None].expand(32, 32, 32)
    scan, truth = toy_scan(32, field=field)
    estimate = em(*parts, iterations=12)(scan)
    corrected = scan.corrected(estimate.log_bias).image
    means = (corrected * estimate.posterior).sum((1, 2, 3)) / estimate.posterior.sum((1, 2, 3))
    torch.testing.assert_close(means, LEVELS, atol=0.02, rtol=0)
    assert (estimate.log_bias - field).abs().mean() < 0.015
    assert (estimate.posterior.argmax(0) == truth.argmax(0)).float().mean() > 0.995


@pytest.mark.parametrize("parts", PARTS)
def test_em_and_partial_volumes_run_on_the_meta_device(parts):
    scan, _ = toy_scan(device="meta", channels=2)
    posterior = em(*parts, iterations=2).to("meta")(scan).posterior
    assert PartialVolume()(scan, posterior).shape == (3, 16, 16, 16)


@pytest.mark.parametrize("parts", PARTS)
def test_a_device_without_float64_is_given_none(parts, monkeypatch):
    class Floats(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            is_copy = operation is torch.ops.aten._to_copy.default and args[0].is_meta
            if is_copy and kwargs.get("device") == torch.device("cpu"):
                return torch.rand(args[0].shape, dtype=args[0].dtype)  # Meta has no values.
            result = operation(*args, **kwargs or {})
            seen.update(each.dtype for each in tree_leaves(result) if each.is_meta)
            return result

    monkeypatch.setattr("brainseg_torch.core.devices.WITHOUT_FLOAT64", ("meta",))
    scan, method, seen = toy_scan(device="meta")[0], em(*parts, iterations=1).to("meta"), set()
    with Floats():
        PartialVolume()(scan, method(scan).posterior)
    assert torch.float32 in seen and torch.float64 not in seen


@pytest.mark.parametrize("parts", PARTS)
def test_further_rounds_of_em_copy_nothing_from_the_cpu(parts):
    class Transfers(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            if operation is torch.ops.aten._to_copy.default:
                self.count += args[0].is_cpu and result.is_meta
            return result

    scan, counts = toy_scan(device="meta")[0], []
    for iterations in (1, 1, 3):  # The first run fills the caches.
        method = em(*parts, iterations=iterations).to("meta")
        with Transfers() as transfers:
            torch.ones(1).to("meta")
            method(scan)
        counts.append(transfers.count)
    assert counts[1] == counts[2] > 0


def test_unrolled_em_passes_gradcheck():
    scan, _ = toy_scan(5, noise=0.1, dtype=torch.float64)
    method = em(*PARTS[0], iterations=2, tolerance=0).double()

    def run(image):
        return method(replace(scan, image=image)).posterior

    assert torch.autograd.gradcheck(run, scan.image.requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("slab_voxels", [1, 11 * 24 * 24])
def test_labelling_in_slabs_agrees_with_the_differentiable_pass(slab_voxels, monkeypatch):
    monkeypatch.setattr("brainseg_torch.core.slabs.SLAB_VOXELS", slab_voxels)
    scan, _ = toy_scan(24, noise=0.15)
    ball = (scan.position - 12).norm(dim=0) < 11
    scan = replace(scan, mask=ball, atlas=scan.atlas[:, ::2, ::2, ::2], spacing_mm=(1.0, 1.0, 1.0))
    method = em(*PARTS[0], tolerance=0, iterations=2)
    whole = method(scan).posterior
    with torch.no_grad():
        torch.testing.assert_close(method(scan).posterior, whole, atol=1e-4, rtol=0)


def test_a_temperature_softens_the_probabilities_and_nothing_else(head, result, model):
    plain = bs.segment(head[0], config={"temperature": None})
    assert torch.equal(plain.labels, result.labels) and plain.volumes_ml == result.volumes_ml
    log = (plain.posteriors[:, plain.mask].double() + 1e-20).log()
    expected = (1 + (log.amax(0) - log) / (6 * model.temperature)) ** -6
    found = result.posteriors[:, plain.mask].double()
    torch.testing.assert_close(found, expected / expected.sum(0), atol=1e-5, rtol=0)
    assert found.amax(0).mean() < plain.posteriors[:, plain.mask].amax(0).mean()
    assert not result.posteriors[:, ~plain.mask].any()
