import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import dice_of, voxels

import brainseg_torch as bs
from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.orientation import TURNS


def test_every_turn_keeps_the_voxel_sizes_and_the_axes_upright():
    volume = Volume(torch.rand(1, 3, 4, 5), torch.diag(torch.tensor([1.0, 2, 3, 1])).double())
    turned = [turn(volume) for turn in TURNS]
    assert len({tuple(each.data.flatten().tolist()) for each in turned}) == 24
    for turn, each in zip(TURNS, turned, strict=True):
        assert each.affine[:3, :3].tolist() == np.diag([1 + axis for axis in turn.axes]).tolist()
        assert each.shape == tuple(3 + axis for axis in turn.axes)


@pytest.mark.parametrize(
    "fault", [lambda array: array[:, ::-1], lambda array: array.transpose(0, 2, 1)[:, ::-1]]
)
def test_a_wrong_header_gives_the_right_labels_on_the_files_grid(fault, head, model, result):
    lesion = np.zeros(head[0].shape, "u1")
    lesion[25:28, 50:53, 45:48] = 1
    scan, hole = (nib.Nifti1Image(fault(a), head[0].affine) for a in (voxels(head[0]), lesion))
    passes = []
    with model.prior_network.register_forward_hook(lambda *_: passes.append(1)):
        found = bs.segment(scan, lesion=hole, model=model)
    assert len(passes) <= 2
    assert (dice_of(found.labels, fault(result.labels.numpy())) > 0.99).all()
    assert ((found.labels == 4).numpy() == fault(lesion)).all()
    np.testing.assert_allclose(found.corrected[0] * found.bias[0], voxels(scan), rtol=1e-4)
    (warning,) = found.warnings
    assert "orientation" in warning and "Left and right are unknown" in warning
