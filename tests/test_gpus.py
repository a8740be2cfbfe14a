"""Nothing has run on a GPU, so the ways of a scan run on a pretended one."""

import copy
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import pytest
import torch
from helpers import toy_scan
from pretended_gpu import DEVICE, pretended_gpu

import brainseg_torch as bs
from brainseg_torch.core.devices import to_host
from brainseg_torch.lightning.gradients.descent import segmentation_loss, unrolled
from brainseg_torch.measures.mni.template import standard_grid
from brainseg_torch.results.host import on_host

pytestmark = pytest.mark.usefixtures("predicted_anew")


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    monkeypatch.setattr("brainseg_torch.core.devices.WITHOUT_FLOAT64", (DEVICE.type,))
    monkeypatch.setattr(ThreadPoolExecutor, "map", staticmethod(map))
    with pretended_gpu():
        yield


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.double(),
        lambda x: x.numpy(),
        lambda x: x.mode(),
        lambda x: x + torch.ones(2),
        lambda x: torch.ones(2)[x[0] > 0],
        lambda x: torch.linalg.solve(x.requires_grad_(), x).sum().backward(),
    ],
)
def test_the_pretended_gpu_refuses_what_a_real_one_would(fault):
    values = torch.eye(2, device=DEVICE)
    assert (values[[1]] + 1).tolist() == [[1, 2]]
    with pytest.raises((TypeError, RuntimeError), match=r"MPS|devices|numpy"):
        fault(values)


def test_tensors_reach_the_host_in_one_copy_for_each_dtype():
    scan, _ = toy_scan(4, device=DEVICE)
    found, (twin, note) = to_host((scan, [scan.image.transpose(1, 2), "note"]))
    assert (
        len({each.untyped_storage().data_ptr() for each in (found.image, found.atlas, twin)}) == 1
    )
    assert note == "note" and found.spacing_mm == scan.spacing_mm
    assert found.mask.is_cpu and torch.equal(found.mask, scan.mask.cpu())
    assert torch.equal(twin.transpose(1, 2), scan.image.cpu())


def test_the_parzen_method_labels():
    scan, _ = toy_scan(8, device=DEVICE)
    with torch.no_grad():
        posterior = bs.load_model(method="parzen").method.to(DEVICE)(scan).posterior
    assert posterior.device == DEVICE and posterior.isfinite().all()


def test_training_passes_its_gradients(model):
    (scan, truth), method = toy_scan(8, device=DEVICE), copy.deepcopy(model.method).to(DEVICE)
    found = unrolled(method, scan, scan.on_grid(method.prior(scan)))
    segmentation_loss(found, truth.argmax(0) + 1, scan.mask).backward()
    assert method.bias.log_gain.grad.device == DEVICE and method.bias.log_gain.grad != 0


def test_every_measure_runs_and_is_written(head, model, result, tmp_path, monkeypatch):
    monkeypatch.setattr("brainseg_torch.measures.mni.measure.SHAPE", (48, 57, 48))  # For speed.
    grid = standard_grid(torch.empty(0, 12, 14, 12))
    atlas = nib.Nifti1Image(torch.ones(grid.shape).numpy(), grid.affine.numpy())
    found = bs.segment(head[0], model=copy.deepcopy(model).to(DEVICE), measure="all", atlas=atlas)
    assert found.labels.device == DEVICE
    assert found.volumes_ml == pytest.approx(result.volumes_ml, rel=0.01)
    assert found.summary["atlas_gm_ml"]["1"] == pytest.approx(result.volumes_ml["gm"], rel=0.01)
    moved, used = on_host(found, images=True), []
    monkeypatch.setattr("pretended_gpu._check", lambda name, *_: used.append(name))
    del moved.summary  # In a batch, the quality checks wait for that thread too.
    moved.save(tmp_path)  # As the thread that writes does, while the next scan is on the device.
    assert not used and (tmp_path / "mni/to_mni.h5").exists()


def test_the_threads_that_write_get_no_tensor_on_the_device(head, model, tmp_path, monkeypatch):
    def write(_, files, **__):
        monkeypatch.setattr("pretended_gpu._check", lambda name, *_: used.append(name))
        sizes.extend(len(make()) for make in files.values())

    used, sizes = [], []
    monkeypatch.setattr("brainseg_torch.results.writing.write_folder", write)
    bs.segment(head[0].slicer[::2, ::2, ::2], model=copy.deepcopy(model).to(DEVICE)).save(tmp_path)
    assert len(sizes) > 10 and not used


def test_change_is_measured(head, model):
    coarse = head[0].slicer[::2, ::2, ::2]
    (change,) = bs.longitudinal([coarse, coarse], model=copy.deepcopy(model).to(DEVICE)).changes
    assert change["brain_volume_change_percent"] == pytest.approx(0, abs=0.01)
