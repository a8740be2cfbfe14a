from dataclasses import replace

import nibabel as nib
import pytest
import torch
from helpers import dice_of, voxels

import brainseg_torch as bs
from brainseg_torch.core.names import METHODS
from brainseg_torch.io.images import read_image
from brainseg_torch.simulation.demo_head import simulate_demo


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_the_contract(method, head):
    scan, truth = head
    first, again = (bs.segment(scan, method=method, device="cpu") for _ in range(2))
    assert first.labels.shape == scan.shape and first.labels.dtype == torch.uint8
    assert (dice_of(first.labels, voxels(truth)) > torch.tensor([0.6, 0.8, 0.82])).all()
    for name in ("labels", "posteriors", "fractions", "bias"):
        assert torch.equal(getattr(first, name), getattr(again, name))
        assert getattr(first, name).isfinite().all()
    for maps in (first.posteriors, first.fractions):
        torch.testing.assert_close(maps.sum(0), first.mask.float(), atol=1e-4, rtol=0)
    assert sum(first.volumes_ml.values()) == pytest.approx(
        int(first.mask.sum()) * 2.5**3 / 1000, 1e-4
    )
    torch.testing.assert_close((first.corrected * first.bias)[0], torch.from_numpy(voxels(scan)))


@pytest.mark.parametrize(
    ("contrast", "method"),
    [("T2", method) for method in METHODS] + [("PD", "dmc-em"), ("FLAIR", "dmc-em")],
)
def test_label_numbers_do_not_depend_on_the_contrast(contrast, method):
    scan, truth = simulate_demo(2.5, contrast)
    scores = dice_of(bs.segment(scan, method=method).labels.cpu(), voxels(truth))
    assert (scores > torch.tensor([0.4, 0.65, 0.7])).all()


@torch.no_grad()
def test_the_boosting_trees_read_no_map_that_a_network_drew(head):
    model = bs.load_model(method="dmc-em", config="boosting_trees")
    assert model.settings == bs.load_model(method="boosting-em").settings
    scan = model.preprocess([read_image(head[0]).volume]).scan
    blind = dict.fromkeys(("prior_fractions", "anatomy", "tissues"))
    blind = replace(scan, tissue_prior=torch.rand_like(scan.tissue_prior), **blind)
    assert torch.equal(model.method.prior(blind), model.method.prior(scan))


def test_a_moved_second_channel_is_aligned_and_the_order_swaps_no_class(head, model):
    t2 = simulate_demo(2.5, "T2")[0]
    shift = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0, -0.08), [30, -9, 6])
    moved = nib.Nifti1Image(voxels(t2), shift @ t2.affine)
    forward, backward = (
        bs.segment(pair, model=model) for pair in ([head[0], moved], [moved, head[0]])
    )
    for each in (forward, backward):
        assert (dice_of(each.labels, voxels(head[1])) > 0.75).all()
    aligned = (forward.corrected * forward.bias)[1]
    pair = torch.stack([aligned[forward.mask], torch.from_numpy(voxels(t2))[forward.mask]])
    assert torch.corrcoef(pair)[0, 1] > 0.99


def test_a_lesion_is_label_4_and_what_it_holds_moves_nothing(head, model):
    scan, brain = head[0], nib.Nifti1Image((voxels(head[1]) > 0).astype("u1"), head[0].affine)
    hole = torch.zeros(scan.shape, dtype=torch.bool)
    hole[42:52, 40:54, 42:52] = True
    lesion = nib.Nifti1Image(hole.byte().numpy(), scan.affine)
    results = []
    for level in (100, 900):
        image = voxels(scan)
        image[hole] = level
        image = nib.Nifti1Image(image, scan.affine)
        results.append(bs.segment(image, mask=brain, lesion=lesion, model=model))
    assert torch.equal(results[0].labels == 4, hole)
    assert not results[0].fractions[:, hole].any()
    assert (dice_of(results[0].labels, results[1].labels) > 0.995).all()


def test_gradients_reach_the_image_through_the_whole_model(head, model):
    volume = read_image(head[0]).volume
    image = volume.data.clone().requires_grad_()
    gradient = torch.autograd.grad(model([volume.with_data(image)]).fractions[1].sum(), image)[0]
    assert gradient.isfinite().all() and gradient.abs().sum() > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", METHODS)
def test_cuda_agrees_with_the_cpu(method, head):
    cpu, cuda = (bs.segment(head[0], method=method, device=name) for name in ("cpu", "cuda"))
    assert cuda.labels.is_cuda
    assert (dice_of(cpu.labels, cuda.labels.cpu()) > (0.9 if method == "opf" else 0.99)).all()


@pytest.mark.parametrize("kind", ["mp2rage", "defaced", "stripped", "stripped z-scores", "thick"])
def test_scans_that_other_tools_left_need_no_flag(kind, head, model):
    image, truth, affine = torch.from_numpy(voxels(head[0])), voxels(head[1]), head[0].affine
    brain = torch.from_numpy(truth > 0)
    if kind == "mp2rage":
        image = image.clamp_max(1300).where(brain | (image > 150), 1300 * torch.rand_like(image))
    elif kind == "defaced":
        image[:, 66:, :26] = 0
    elif kind == "stripped":
        image = image * brain
    elif kind == "stripped z-scores":
        image = (image - image[brain].mean()) / image[brain].std() * brain
    else:
        image, truth = (image[::2] + image[1::2]) / 2, truth[::2]
        affine = affine * [2, 1, 1, 1]
    labels = bs.segment(nib.Nifti1Image(image.numpy(), affine), model=model).labels
    assert (dice_of(labels, truth) > torch.tensor([0.6, 0.78, 0.8])).all()
