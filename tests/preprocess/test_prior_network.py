from itertools import product

import pytest
import torch
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.prior_network import PriorNetwork, to_cells, to_voxels
from brainseg_torch.nn.priors.local_weight import DESCRIPTORS, WeightNetwork
from brainseg_torch.preprocess.prior_network import PriorInferer, View


def test_cells_hold_their_eight_voxels_in_order():
    values = torch.randn(3, 4, 6, 8)
    corners = [values[:, x::2, y::2, z::2] for x, y, z in product((0, 1), repeat=3)]
    assert torch.equal(to_cells(values), torch.stack(corners, 1))
    assert torch.equal(to_voxels(to_cells(values)), values)


def cube(shape, mm):
    return Volume(torch.rand(1, *shape), torch.diag(torch.tensor([*mm, 1.0]).double()))


def predicted(network, image, voxel_mm=None):
    return PriorInferer(network)([View(image, image, voxel_mm)])[0]


@pytest.mark.parametrize(("shape", "mm"), [((17, 20, 15), (1, 1, 1)), ((20, 20, 5), (0.7, 1, 5))])
def test_the_prediction_is_fractions_over_the_scans_view(shape, mm):
    image = cube(shape, mm)
    found = predicted(PriorNetwork(), image).over(image)
    for maps in (found.fractions, found.anatomy.with_data(found.anatomy.data[:LEFT])):
        assert torch.allclose(maps.data.sum(0), torch.ones(()), atol=1e-5)
        assert maps.same_grid(image.with_data(maps.data))


def test_the_network_is_told_the_voxel_size_and_not_the_intensities_unit():
    image, network = cube((16, 16, 16), (1, 1, 1)), PriorNetwork()
    plain = predicted(network, image).fractions.data
    assert torch.allclose(
        predicted(network, image.with_data(50 * image.data))[0].data, plain, atol=1e-5
    )
    assert not torch.allclose(predicted(network, image, (1, 1, 5))[0].data, plain, atol=1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_in_slabs_and_in_a_batch_a_head_gets_what_the_plain_network_predicts(mode):
    network = PriorNetwork(pathology=True)
    images = cube((28, 26, 12), (1, 1, 1)), cube((6, 22, 14), (2, 2, 2))
    views = [View(image, image) for image in images]
    with mode():
        found = PriorInferer(network)(views)
    for view, (fractions, anatomy, pathology) in zip(views, found, strict=True):
        logits = network(view.inputs(network.unet.unit).data[None])
        expected = (
            logits["tissues"].softmax(1),
            logits["structures"].softmax(1),
            logits["pathology"],
        )
        maps = fractions.data, anatomy.data[:LEFT], pathology.data
        for own, whole in zip(maps, expected, strict=True):
            torch.testing.assert_close(own, whole[0][tuple(map(slice, own.shape))])
        assert pathology.same_grid(anatomy) and anatomy.spacing_mm == (2, 2, 2)


@torch.no_grad()
def test_a_hook_on_any_layer_fires_once_with_its_whole_output():
    network, image = PriorNetwork(pathology=True), cube((32, 30, 16), (1, 1, 1))
    layers, calls = [m for m in network.modules() if type(m) is not torch.nn.ModuleList], []
    for layer in layers:
        layer.register_forward_hook(lambda own, _, output: calls.append((own, output)))
    predicted(network, image)
    assert sorted(id(layer) for layer, _ in calls) == sorted(map(id, layers))
    assert dict(calls)[network.unet.head].shape == (1, 56, 16, 16, 8)


@pytest.mark.parametrize("start", [2, 3])
def test_a_box_along_the_cells_gets_the_anatomy_without_interpolation(start):
    image = cube((24, 24, 24), (1, 1, 1))
    near = image.crop((slice(start, start + 20),) * 3)
    found = predicted(PriorNetwork(), near)
    box = found.along_cells(image, (slice(5, 16), slice(6, 17), slice(7, 15)))
    assert box[0].start <= 5 and box[0].stop >= 16
    cells = (slice((part.start - start) // 2, (part.stop - start) // 2) for part in box)
    assert torch.equal(found.over(image.crop(box)).anatomy.data, found.anatomy.data[:, *cells])


def test_the_learned_weight_passes_gradients():
    weight = WeightNetwork().double()
    inputs = torch.rand(LEFT + 1, 2, 2, 2).double(), torch.randn(DESCRIPTORS).double()
    assert torch.autograd.gradcheck(weight.weight, [each.requires_grad_() for each in inputs])


@pytest.mark.parametrize(
    "change", [{"prior": torch.nn.Identity()}, {"config": {"method": {"prior": "atlas"}}}]
)
def test_the_weight_learned_for_the_network_is_not_given_to_another_prior(change, model):
    method = bs.load_model(**change).method
    assert method.local_weight is None and method.unmixing is None
    assert isinstance(model.method.local_weight, WeightNetwork)


def test_a_real_heads_dura_and_sulci_are_not_cortex(data, model):
    found = bs.segment(data / "freesurfer6/sub-01_T1.mgz", model=model)
    theirs = torch.from_numpy(voxels(data / "freesurfer6/sub-01_aparc+aseg.mgz").astype("i4"))
    outside = ~dilate(theirs > 0, 2)
    assert ((found.labels == 2) & outside).sum() / 1000 < 8
