import math

import pytest
import torch

import brainseg_torch as bs
from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import most_probable
from brainseg_torch.io.images import read_image
from brainseg_torch.stored import second_model
from brainseg_torch.stored.strong_bias import obvious_field, rough_field


@pytest.fixture(scope="module")
def model():
    """The setting is that of stored models, whose networks such a field misleads."""
    return bs.load_model(config={"strong_bias": 1.7})


@pytest.fixture(scope="module")
def scan(head):
    return read_image(head[0]).volume


@pytest.fixture(scope="module")
def brain(head):
    return read_image(head[1]).volume.data[0] > 0


def log_ramp(grid, ratio):
    """From the back to the front. It rises by `ratio` over the length of a brain."""
    return grid.points_mm()[1] * math.log(ratio) / 150


def shaded(scan, ratio):
    return scan.with_data(scan.data * log_ramp(scan, ratio).exp())


@torch.no_grad()
def labels_and_passes(model, image):
    calls = []
    with model.prior_network.register_forward_hook(lambda *_: calls.append(1)):
        found = model([image])
    labels = torch.zeros(image.shape, dtype=torch.uint8)
    labels[found.prepared.box] = (most_probable(found.estimate.posterior) + 1) * found.estimate.mask
    return labels, len(calls)


@pytest.fixture(scope="module")
def plain(model, scan):
    return labels_and_passes(model, scan)[0]


@pytest.mark.parametrize("is_masked", [False, True])
def test_a_strong_field_is_found_without_a_prior_and_a_mild_one_is_left(
    model, scan, brain, is_masked
):
    mask = brain if is_masked else None
    assert obvious_field(model.localiser, scan, mask, None, 1.7) is None
    own = rough_field(model.localiser, scan, mask, None).log_bias
    found = obvious_field(model.localiser, shaded(scan, 2.5), mask, None, 1.7)
    added = (found.onto(scan).data - own.onto(scan).data)[0]
    assert (added - log_ramp(scan, 2.5))[brain].std() < 0.03


@pytest.mark.parametrize(
    "is_resected",
    [lambda x, y: x < 0, lambda x, y: y > 30, lambda x, y: (x < 0) & (y > 0)],
    ids=["hemisphere", "frontal lobes", "quadrant"],
)
def test_a_cavity_is_not_taken_for_a_field(model, scan, brain, is_resected):
    points = scan.points_mm()
    x, y, _ = points - points[:, brain].mean(1)[:, None, None, None]
    image = scan.with_data(
        torch.where(brain & is_resected(x, y), scan.data[0, brain].quantile(0.03), scan.data)
    )
    assert obvious_field(model.localiser, image, None, None, 1.7) is None


def test_a_marked_lesion_is_left_out_of_the_field(model, scan, brain):
    image = shaded(scan, 2.5)
    lesion = brain & (scan.points_mm()[1] > scan.points_mm()[1][brain].quantile(0.85))
    dark = image.with_data(image.data * torch.where(lesion, 0.6, 1))

    def error(marked):
        first, second = (rough_field(model.localiser, i, brain, marked)[0] for i in (image, dark))
        return (first.data - second.data)[0, pick(brain, first.shape)].std()

    assert error(lesion) < 0.005 < error(None)


@pytest.mark.parametrize(("ratio", "passes"), [(2.3, 1), (5, 2)])
def test_only_a_very_strong_field_takes_two_passes(model, scan, plain, ratio, passes):
    labels, taken = labels_and_passes(model, shaded(scan, ratio))
    assert taken == passes
    assert (labels == plain)[plain > 0].float().mean() > 0.95


@pytest.mark.parametrize("ratio", [2.3, 5])
def test_the_default_model_bears_a_strong_field_in_one_pass(scan, plain, ratio):
    model = bs.load_model()
    labels, taken = labels_and_passes(model, shaded(scan, ratio))
    assert taken == 1
    assert (labels == plain)[plain > 0].float().mean() > 0.95


@torch.no_grad()
def test_the_whole_field_has_a_log_mean_of_zero_in_the_brain(model, scan):
    found = model([shaded(scan, 2.3)])
    assert found.prepared.removed_bias is not None
    assert abs(found.prepared.scan.on_grid(found.log_bias)[0, found.estimate.mask].mean()) < 0.002


def test_a_wrong_rough_field_is_undone(model, scan, plain, monkeypatch):
    grid = scan.resampled(6)
    wrong = log_ramp(grid, 2.5)
    wrong = grid.with_data((wrong - wrong.mean())[None])
    monkeypatch.setattr(second_model, "obvious_field", lambda *_: wrong)
    labels, taken = labels_and_passes(model, scan)
    assert taken == 2
    assert (labels == plain)[plain > 0].float().mean() > 0.95
