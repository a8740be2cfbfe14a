import copy

import pytest
import torch
from helpers import dice_of, voxels
from torch.nn import functional
from torch.utils.data import DataLoader

import brainseg_torch as bs
from brainseg_torch.core.precision import recomputed_network, without_shortcuts
from brainseg_torch.nn import Tissues


@pytest.fixture(scope="module")
def small(head):
    """A head of half the size with its mask, on which the networks have little to do."""
    image, truth = (torch.from_numpy(voxels(each))[None, None] for each in head)
    affine = torch.diag(torch.tensor([2.5, 2.5, 2.5, 1]))
    return functional.avg_pool3d(image, 2), affine, truth[..., ::2, ::2, ::2] > 0


@pytest.fixture(scope="module")
def layer(model):
    return Tissues(model)


@pytest.fixture(scope="module")
def expected(layer, small):
    with torch.no_grad():
        return layer(*small)


@torch.no_grad()
def test_the_layer_gives_what_segment_gives(layer, head, result):
    image = torch.from_numpy(voxels(head[0]))[None, None]
    out = layer(image, head[0].affine)
    assert torch.equal(out.mask[0, 0], result.mask)
    assert (dice_of((out.posteriors.argmax(1) + 1)[0] * result.mask, result.labels) > 0.99).all()
    assert (out.fractions[0] - result.fractions)[:, result.mask].abs().mean() < 0.01
    torch.testing.assert_close(out.fractions.sum(1, keepdim=True), out.mask.float())
    torch.testing.assert_close(out.bias[0], result.bias, atol=0.02, rtol=0)
    torch.testing.assert_close(out.corrected * out.bias, image)


@torch.no_grad()
def test_each_head_of_a_batch_keeps_its_own_orientation(layer, small, expected):
    image, affine, mask = small
    mirrored = affine @ torch.diag(torch.tensor([1.0, -1, 1, 1]))
    images, masks = (torch.cat([each, each.flip(3)]) for each in (image, mask))
    out = layer(images, torch.stack([affine, mirrored]), masks)
    for found, alone in zip(out, expected, strict=True):
        assert torch.equal(found[:1], alone)
        torch.testing.assert_close(found[1:].flip(3), alone, atol=5e-3, rtol=1e-3)


@torch.no_grad()
def test_the_network_runs_once_for_heads_of_two_sizes_and_neither_moves_the_other(
    layer, small, expected
):
    (image, affine, mask), batches = small, []
    affines = torch.stack([affine, affine * torch.tensor([1.2, 0.8, 1, 1])])
    given = image.repeat(2, 1, 1, 1, 1), affines, mask.repeat(2, 1, 1, 1, 1)
    with layer.model.prior_network.unet.stem.register_forward_hook(
        lambda _, inputs, __: batches.append(inputs[0])
    ):
        out = layer(*given)
    (seen,) = batches
    inputs, cells = layer.network_inputs(*given)
    assert torch.equal(seen, inputs) and cells.shape == (2, 4, 4)
    torch.testing.assert_close(out.fractions[:1], expected.fractions, atol=1e-3, rtol=0)


@torch.no_grad()
def test_structures_have_the_volumes_that_the_command_reports(model, head):
    layer, image = Tissues(model, structures=True), torch.from_numpy(voxels(head[0]))
    out = layer(image[None, None], head[0].affine)
    found = (out.structures[0].sum((1, 2, 3)) * 2.5**3 / 1000).tolist()
    reported = bs.segment(head[0], model=model, measure="structures").summary["structures_ml"]
    assert dict(zip(layer.structure_names, found, strict=True)) == pytest.approx(reported, rel=0.01)
    assert (out.structures.sum(1) <= out.mask[:, 0] + 1e-4).all()


def test_a_gradient_moves_the_border_between_two_grey_structures(model, small):
    layer, (image, affine, mask) = Tissues(model, structures=True), small
    rows = [layer.structure_names.index(f"Left-{name}") for name in ("Hippocampus", "Amygdala")]

    def lead(image):
        hippocampus, amygdala = layer(image, affine, mask).structures[0, rows]
        return hippocampus.sum() - amygdala.sum()

    before = lead(image := image.clone().requires_grad_())
    (gradient,) = torch.autograd.grad(before, image)
    # The atlas's pose passes no gradient, and adds about 0.015 of jitter. The step must drown that.
    step = 0.006 * image.data * gradient.sign()
    with torch.no_grad():
        gain, loss = float(lead(image + step) - before), float(before - lead(image - step))
    assert gain > 0 and loss > 0
    assert (gain + loss) / 2 == pytest.approx(float((gradient * step).sum()), rel=0.15)


@torch.no_grad()
def test_every_channel_gets_its_own_field(layer, small):
    image, affine, mask = small
    ramp = torch.linspace(-0.2, 0.2, image.shape[2])[:, None, None]
    second = image * (1 + 0.03 * torch.randn_like(image)) * ramp.exp()
    first, other = layer(torch.cat([image, second], 1), affine, mask).bias[0].log()
    assert (other - first - ramp)[mask[0, 0]].std() < 0.02


def test_gradients_agree_with_finite_differences(layer, small):
    layer, (image, affine, mask) = copy.deepcopy(layer).double(), small
    image, weights = image.double().requires_grad_(), torch.rand(2, *image.shape[2:])

    def loss():
        out = layer(image, affine * torch.tensor([0.7, 0.7, 0.7, 1]), mask)  # Float64 is slow.
        return (weights[0] * out.fractions[:, 1] + weights[1] * out.bias).sum()

    loss().backward()
    assert all(weight.grad.any() for weight in layer.model.method.parameters())
    # Apart, or the one's part could hide in the other's.
    for moved in ([image], [weight for weight in layer.parameters() if weight.grad is not None]):
        steps = [1e-8 * torch.randn_like(e) * (image.data if e is image else 1) for e in moved]
        predicted, ends = sum((e.grad * s).sum() for e, s in zip(moved, steps, strict=True)), []
        with torch.no_grad():
            for sign in (1, -2):
                for each, step in zip(moved, steps, strict=True):
                    each += sign * step
                ends.append(float(loss()))
        assert (ends[0] - ends[1]) / 2 == pytest.approx(float(predicted), rel=1e-3)


def test_the_gradient_of_a_volume_holds_for_a_step_of_one_percent(layer, small):
    image, affine, mask = small
    image = image.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(layer(image, affine, mask).fractions[:, 1].sum(), image)
    step = 0.01 * image.data * functional.avg_pool3d(gradient, 3, 1, 1).sign()
    with torch.no_grad():
        up, down = (layer(image + s, affine, mask).fractions[:, 1].sum() for s in (step, -step))
    assert float(up - down) / 2 == pytest.approx(float((gradient * step).sum()), rel=0.15)


def test_a_recomputed_network_keeps_the_weights_that_it_was_lent():
    class Outer(torch.nn.Sequential):
        def forward(self, values):
            with without_shortcuts():
                return recomputed_network(self[0])(values)

    outer = Outer(torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())).double()
    inputs = [torch.randn(2, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(
        lambda weight, values: torch.func.functional_call(outer, {"0.0.weight": weight}, values),
        inputs,
    )


def test_autocast_changes_nothing_and_passes_gradients(layer, small, expected):
    image = small[0].clone().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        out = layer(image, *small[1:])
    torch.testing.assert_close(out.fractions, expected.fractions, atol=1e-3, rtol=0)
    assert torch.autograd.grad(out.fractions[:, 1].sum(), image)[0].isfinite().all()


@pytest.mark.usefixtures("predicted_anew")
def test_segment_works_under_autocast(head, model, result):
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(bs.segment(head[0], model=model).labels, result.labels)


def test_a_copy_works_in_a_data_loader_worker(layer, small, expected):
    twin = copy.deepcopy(layer).requires_grad_(False)
    (out,) = DataLoader([small], num_workers=1, collate_fn=lambda rows: twin(*rows[0]), timeout=90)
    torch.testing.assert_close(out.fractions, expected.fractions, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x, a, m: (x[0], a), r"\(B, C, X, Y, Z\), and has \(1, \d+, \d+, \d+\)"),
        (lambda x, a, m: (x.short(), a), r"torch\.int16"),
        (lambda x, a, m: (x.to("meta"), a), "is on meta"),
        (lambda x, a, m: (x[..., :1], a), r"images\[0\]` has the shape"),
        (lambda x, a, m: (x.where(m, torch.nan), a), r"images\[0\]` holds \d+ value"),
        (lambda x, a, m: (0 * x, a), r"images\[0\]` shows no brain"),
        (lambda x, a, m: (x, a[:3]), r"has \(3, 4\)"),
        (lambda x, a, m: (x, a.expand(2, 4, 4)), r"\(1, 4, 4\), and has \(2, 4, 4\)"),
        (lambda x, a, m: (x, None), "is None"),
        (lambda x, a, m: (x, a * torch.tensor([1, 0, 1, 1])), r"is \[\[2.5, 0.0"),
        (lambda x, a, m: (x, a, m[..., 1:]), "`mask` must have the shape"),
        (lambda x, a, m: (x, a, m & False), "empty mask"),
    ],
)
def test_a_bad_input_is_quoted(change, cause, layer, small):
    with pytest.raises(bs.InputError, match=cause):
        layer(*change(*small))
