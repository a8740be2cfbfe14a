"""The contract that every stage of `brainseg_torch.nn` keeps, and what each is for."""

import pytest
import torch
from helpers import LEVELS, toy_scan

import brainseg_torch as bs
from brainseg_torch import nn as bnn
from brainseg_torch.lightning import grow_trees
from brainseg_torch.nn.features.bank import FeatureBank


def soft(trees):
    trees.temperature, trees.beam = 0.5, 4
    for name, tensor in trees.state_dict().items():
        tensor.random_(2) if name == "feature" else tensor.uniform_(0.5, 1.5)
    return trees


# How to make each stage, and how to call it on an image, logits and a mask.
STAGES = {
    "HaarFeatures": (lambda: bnn.HaarFeatures(sizes_mm=[2.5]), lambda s, x, _, m: s(x, (1, 2, 1))),
    "BoostedStumps": (lambda: soft(bnn.BoostedStumps(n_classes=2)), lambda s, x, *_: s(x)),
    "BoostingTree": (lambda: soft(bnn.BoostingTree(n_classes=2, depth=2)), lambda s, x, *_: s(x)),
    "Forest": (lambda: soft(bnn.Forest(n_classes=2, trees=2, depth=2)), lambda s, x, *_: s(x)),
    "GaussianMixture": (
        lambda: bnn.GaussianMixture(components=2),
        lambda s, x, y, m: torch.cat(s(x, p := y.softmax(1) * m, s(x, p))[:3], 1),
    ),
    "MeanField": (lambda: bnn.MeanField(), lambda s, x, y, m: s(y, x, mask=m)),
    "BiasField": (lambda: bnn.BiasField(), lambda s, x, y, m: s(x, y[:, :2].exp() * m, (20,) * 3)),
    "MarkovChain": (lambda: bnn.MarkovChain(), lambda s, _, y, m: s(y, s(y, mask=m)[1], mask=m)[0]),
    "ParzenDensity": (
        lambda: bnn.ParzenDensity(samples=40, spread_mm=3),
        lambda s, x, y, m: s(x, y.softmax(1), mask=m),
    ),
}
every_stage = pytest.mark.parametrize(("make", "call"), STAGES.values(), ids=STAGES)


def batch(dtype=torch.float32):
    image, logits = 0.5 + torch.rand(2, 2, 6, 5, 4), torch.randn(2, 3, 6, 5, 4)
    return image.to(dtype), logits.to(dtype), torch.rand(2, 1, 6, 5, 4) < 0.9


def test_the_contract_covers_every_stage():
    assert set(bnn.__all__) - set(STAGES) == {"Tissues", "TissueMaps", "MixtureFit", "PriorNetwork"}


@every_stage
def test_gradients_of_inputs_and_parameters_pass_gradcheck(make, call):
    stage, (image, logits, mask) = make().double(), batch(torch.float64)
    names = [name for name, _ in stage.named_parameters()]

    def run(image, logits, *weights):
        def with_weights(*args, **kwargs):
            state = dict(zip(names, weights, strict=True))
            return torch.func.functional_call(stage, state, args, kwargs)

        return call(with_weights, image, logits, mask)

    inputs = [each.detach().requires_grad_() for each in (image, logits, *stage.parameters())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    gradients = torch.autograd.grad(run(*inputs).square().sum(), inputs, materialize_grads=True)
    assert gradients[0].any() or gradients[1].any()
    assert all(gradient.any() for gradient in gradients[2:])


@every_stage
def test_float32_agrees_with_float64_also_under_autocast(make, call):
    stage, (image, logits, mask) = make(), batch()
    single = call(stage, image, logits, mask)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(call(stage, image, logits, mask), single)
    double = call(stage.double(), image.double(), logits.double(), mask)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    torch.testing.assert_close(single.double(), double, atol=2e-3, rtol=2e-3)


@every_stage
def test_a_batch_equals_its_items(make, call):
    stage, inputs = make().double(), batch(torch.float64)
    items = [call(stage, *(each[item, None] for each in inputs)) for item in range(2)]
    assert items[0].shape[2:] == (6, 5, 4)
    torch.testing.assert_close(call(stage, *inputs), torch.cat(items))


@every_stage
def test_the_state_dict_carries_everything(make, call):
    first, second, inputs = make(), make(), batch()
    for weight in first.parameters():
        weight.data += 0.3
    second.load_state_dict(first.state_dict())
    assert torch.equal(call(first, *inputs), call(second, *inputs))


@pytest.mark.parametrize("name", STAGES)
def test_no_tensor_is_made_on_a_fixed_device(name):
    make, call = STAGES[name]
    stage, inputs = make(), batch()
    expected = call(stage, *inputs)
    with torch.device("meta"):  # A tensor made without a device would land there.
        assert torch.equal(call(stage, *inputs), expected)
    if name not in ("MarkovChain", "ParzenDensity"):  # Their sizes depend on the mask's values.
        assert call(stage.to("meta"), *(each.to("meta") for each in inputs)).is_meta


@every_stage
def test_a_wrong_shape_or_dtype_is_quoted(make, call):
    image, logits, mask = batch()
    with pytest.raises(bs.InputError, match=r"shape .* has \(2, [23], 6, 5, 4, 1\)"):
        call(make(), image[..., None], logits[..., None], mask[..., None])
    stage = make()
    with pytest.raises(bs.InputError, match=r"torch\.int64"):
        call(
            stage,
            image.long(),
            logits.long() if isinstance(stage, bnn.MarkovChain) else logits,
            mask,
        )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x, y, m: bnn.MeanField()(y, x[..., :3]), r"\(2, C, 6, 5, 4\), and has \(2, 2, 6"),
        (lambda x, y, m: bnn.MeanField()(y, x, mask=m[:, 0]), r"`mask`.*has \(2, 6, 5, 4\)"),
        (lambda x, y, m: bnn.MeanField()(y, x, torch.ones(3)), r"`variance`.*has \(3,\)"),
        (lambda x, y, m: bnn.HaarFeatures()(x, (1, 0, 1)), r"`spacing_mm`.*\(1, 0, 1\)"),
        (lambda x, y, m: bnn.HaarFeatures()(x.numpy()), "is a ndarray"),
        (lambda x, y, m: bnn.MarkovChain()(y, torch.eye(3)), r"`transition`.*has \(3, 3\)"),
        (lambda x, y, m: bnn.MarkovChain()(y, mask=m * 0), r"`mask\[0\]` has 0"),
        (lambda x, y, m: bnn.ParzenDensity()(x, y, mask=m * 0), "empty"),
        (lambda x, y, m: STAGES["Forest"][0]()(x[:, :1]), "read row 1"),
        (lambda x, y, m: grow_trees(bnn.Forest(n_classes=2), x, m * 7), "from 0 to 2.*7"),
    ],
)
def test_inputs_that_do_not_fit_together_are_named(call, cause):
    with pytest.raises(bs.InputError, match=cause):
        call(*batch())


@pytest.mark.parametrize("spacing_mm", [(1.0, 1.0, 1.0), (0.9, 1.5, 3.0)])
def test_haar_features_equal_those_that_the_trees_read(spacing_mm):
    scan = toy_scan(12, noise=0.2, channels=2, dtype=torch.float64)[0]
    scan = bs.Scan(**vars(scan) | {"spacing_mm": spacing_mm})
    bank = FeatureBank(n_classes=3, n_channels=2, maps=["intensity"], haar_mm=[4, 7.5])
    table = bank(scan, torch.arange(12**3)).table().view(-1, 12, 12, 12)
    found = bnn.HaarFeatures(sizes_mm=[4, 7.5])(table[None, :2], spacing_mm)
    torch.testing.assert_close(found[0], table[2:])


@pytest.mark.parametrize("kind", ["BoostedStumps", "BoostingTree", "Forest"])
def test_trees_grow_on_plain_tensors(kind):
    (first, truth), (second, _) = toy_scan(noise=0.05), toy_scan(noise=0.05)
    labels = 1 + truth.argmax(0)[None, None]
    trees = grow_trees(getattr(bnn, kind)(n_classes=3), first.image[None], labels)
    assert (trees(second.image[None]).argmax(1) == labels).float().mean() > 0.99


def test_plain_stages_recover_means_and_a_field():
    field = torch.linspace(-0.1, 0.1, 16)[:, None, None].expand(16, 16, 16)
    scan, truth = toy_scan(field=field)
    fit = bnn.GaussianMixture()(scan.image[None], truth[None])
    torch.testing.assert_close(fit.means.flatten().exp(), LEVELS, atol=0.02, rtol=0)
    assert (bnn.BiasField()(fit.residual, fit.precision, (9, 9, 9)) - field).abs().mean() < 0.01


@pytest.mark.parametrize("name", ["MeanField", "MarkovChain", "ParzenDensity"])
def test_context_corrects_noisy_labels(name):
    truth = (torch.arange(16) // 6)[:, None, None].expand(1, 16, 16, 16)
    image = (LEVELS[truth] + 0.15 * torch.randn(truth.shape))[None]
    logits, stage = -0.5 * ((image - LEVELS.view(3, 1, 1, 1)) / 0.15) ** 2, getattr(bnn, name)()
    found = STAGES[name][1](stage, image, logits, None)
    assert (found.argmax(1) != truth).sum() < 0.7 * (logits.argmax(1) != truth).sum()


def test_the_pipeline_runs_these_very_modules():
    models = [bs.load_model(method=name) for name in ("dmc-em", "forest", "hmc", "parzen")]
    models.append(bs.load_model(config={"method": {"likelihood": {"type": "gaussian"}}}))
    models.append(bs.load_model(config="boosting_trees"))
    parts = [part for model in models for part in model.modules()]
    unused = [name for name in STAGES if not any(isinstance(p, getattr(bnn, name)) for p in parts)]
    assert unused == ["HaarFeatures"]
