from itertools import product

import pytest
import torch
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.priors.local_weight import DESCRIPTORS, WeightNetwork
from brainseg_torch.preprocess.prior_network import PriorNetwork, to_cells, to_voxels


def test_cells_hold_their_eight_voxels_in_order():
    values = torch.randn(3, 4, 6, 8)
    corners = [values[:, x::2, y::2, z::2] for x, y, z in product((0, 1), repeat=3)]
    assert torch.equal(to_cells(values), torch.stack(corners, 1))
    assert torch.equal(to_voxels(to_cells(values)), values)


def cube(shape, mm):
    return Volume(torch.rand(1, *shape), torch.diag(torch.tensor([*mm, 1.0]).double()))


@pytest.mark.parametrize(("shape", "mm"), [((17, 20, 15), (1, 1, 1)), ((20, 20, 5), (0.7, 1, 5))])
def test_the_prediction_is_fractions_over_the_scans_view(shape, mm):
    image = cube(shape, mm)
    found = PriorNetwork()(image, image).over(image)
    for maps in (found.fractions, found.anatomy.with_data(found.anatomy.data[:LEFT])):
        assert torch.allclose(maps.data.sum(0), torch.ones(()), atol=1e-5)
        assert maps.same_grid(image.with_data(maps.data))


def test_the_network_is_told_the_voxel_size_and_not_the_intensities_unit():
    image, network = cube((16, 16, 16), (1, 1, 1)), PriorNetwork()
    plain = network(image, image).fractions.data
    assert torch.allclose(
        network(image.with_data(50 * image.data), image)[0].data, plain, atol=1e-5
    )
    assert not torch.allclose(network(image, image, (1, 1, 5))[0].data, plain, atol=1e-3)


def test_slab_by_slab_the_network_predicts_what_it_does_in_training():
    image, network = cube((32, 30, 16), (1, 1, 1)), PriorNetwork(pathology=True)
    seen = []
    network.unet.stem.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    whole = network(image, image)
    with torch.no_grad():
        slabs = network(image, image)
        logits = network.logits(seen[0])
    expected = to_voxels(logits.tissues[0].softmax(0))[:, :, :30]
    for found in (whole, slabs):
        torch.testing.assert_close(found.fractions.data, expected)
    torch.testing.assert_close(slabs.pathology.data, whole.pathology.data)
    assert slabs.pathology.same_grid(slabs.anatomy)
    torch.testing.assert_close(slabs.anatomy.data, whole.anatomy.data)


@pytest.mark.parametrize("start", [2, 3])
def test_a_box_along_the_cells_gets_the_anatomy_without_interpolation(start):
    image = cube((24, 24, 24), (1, 1, 1))
    near = image.crop((slice(start, start + 20),) * 3)
    found = PriorNetwork()(near, near)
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
