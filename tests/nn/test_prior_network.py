"""The bundled network is an ordinary torch module."""

import onnxruntime
import pytest
import torch

from brainseg_torch.nn import PriorNetwork
from brainseg_torch.nn.inferers import QuickKernels, channels_last

CLOSE = {"atol": 1e-3, "rtol": 1e-3}


@pytest.fixture(scope="module")
def network(model):
    return model.prior_network


@pytest.fixture(scope="module")
def exported(network):
    sizes = {axis: 8 * torch.export.Dim(name, min=2, max=32) for axis, name in enumerate("xyz", 2)}
    sizes[0] = torch.export.Dim("batch", max=64)
    example = torch.zeros(2, 16, 16, 24, 32)
    return torch.export.export(network, (example,), dynamic_shapes=(sizes,))


def test_it_is_made_of_standard_layers_and_takes_a_batch_of_any_shape(network):
    leaves = (part for part in network.modules() if not list(part.children()))
    assert isinstance(network, PriorNetwork)
    assert all(type(part).__module__.startswith("torch.nn") for part in leaves)
    assert {name: each.shape for name, each in network(torch.randn(2, 16, 5, 8, 9)).items()} == {
        "tissues": (2, 4, 10, 16, 18),
        "structures": (2, 19, 5, 8, 9),
        "left": (2, 1, 5, 8, 9),
        "pathology": (2, 5, 5, 8, 9),
    }


def test_an_exported_program_is_saved_and_serves_other_sizes(network, exported, tmp_path):
    torch.export.save(exported, tmp_path / "prior.pt2")
    loaded, inputs = torch.export.load(tmp_path / "prior.pt2"), torch.randn(3, 16, 24, 16, 16)
    torch.testing.assert_close(loaded.module()(inputs), network(inputs), **CLOSE)


def test_onnxruntime_gives_its_logits(network, exported, tmp_path):
    torch.onnx.export(exported, f=tmp_path / "prior.onnx", dynamo=True)
    session, inputs = (
        onnxruntime.InferenceSession(tmp_path / "prior.onnx"),
        torch.randn(1, 16, 24, 16, 16),
    )
    found = [torch.from_numpy(each) for each in session.run(None, {"inputs": inputs.numpy()})]
    torch.testing.assert_close(found, list(network(inputs).values()), **CLOSE)


def test_it_compiles_as_one_graph_with_its_gradient(network):
    inputs = torch.randn(2, 16, 8, 8, 8, requires_grad=True)
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    found = [run(inputs)["tissues"] for run in (compiled, network)]
    torch.testing.assert_close(*found, **CLOSE)
    torch.testing.assert_close(*(torch.autograd.grad(f.sum(), inputs) for f in found), **CLOSE)


def test_a_level_of_two_cells_gets_its_gradient_in_mixed_precision():
    layer, cells = torch.nn.Conv3d(112, 112, 3, padding=1), torch.randn(2, 112, 2, 2, 2)
    (expected,) = torch.autograd.grad(layer(cells).square().sum(), layer.weight)
    for _ in range(20):  # The faulty kernel reads memory that it has not written.
        with torch.autocast("cpu", torch.bfloat16), QuickKernels():
            outputs = layer(channels_last(cells))
        (found,) = torch.autograd.grad(outputs.float().square().sum(), layer.weight)
        assert (found - expected).norm() < 0.02 * expected.norm()
