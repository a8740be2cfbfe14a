import numpy as np
import pytest
import torch

import brainseg_torch as bs
from brainseg_torch.io.arrays import as_images, as_mask


@pytest.mark.parametrize("has_channels", [False, True])
def test_a_tensor_with_its_affine_is_segmented_as_its_image_is(has_channels, head, model, result):
    scan = torch.from_numpy(head[0].get_fdata()).requires_grad_()
    scan, affine = (
        (scan[None], torch.tensor(head[0].affine)) if has_channels else (scan, head[0].affine)
    )
    found = bs.segment(scan, affine=affine, model=model)
    assert torch.equal(found.labels, result.labels) and (found.affine == result.affine).all()


def test_each_channel_and_a_mask_become_images():
    scan, affine = torch.rand(2, 8, 9, 10), np.diag([-2.0, 1, 3, 1])
    images = [*as_images([scan], affine), as_mask(scan[0] > 0.5, affine)]
    for image, expected in zip(images, [*scan, scan[0] > 0.5], strict=True):
        assert (image.get_fdata() == expected.numpy()).all() and (image.affine == affine).all()


@pytest.mark.parametrize(
    ("scan", "affine", "cause"),
    [
        (torch.rand(9, 9, 9), None, "Pass its `affine`"),
        (torch.rand(9, 9, 9), torch.eye(3), "4 x 4"),
        (torch.rand(9, 9, 9), torch.zeros(4, 4), "invertible"),
        (torch.rand(9, 9, 9, 1), torch.eye(4), r"shape \(9, 9, 9, 1\)"),
        (torch.rand(1, 1, 9, 9, 9), torch.eye(4), r"\(C, X, Y, Z\)"),
        ("T1w.nii.gz", torch.eye(4), "has its own"),
    ],
)
def test_what_cannot_be_placed_is_refused(scan, affine, cause, model):
    with pytest.raises(bs.InputError, match=cause):
        bs.segment(scan, affine=affine, model=model)
