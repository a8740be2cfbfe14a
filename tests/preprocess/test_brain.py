import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.io.images import read_image


def test_the_mask_stays_out_of_the_scalp_in_thick_slices(data, model):
    scan = data / "lesions/clinic465_FLAIR.nii.gz"
    brain, image = bs.segment(scan, model=model).labels.numpy() > 0, voxels(scan)
    pixel_mm = nib.load(scan).header.get_zooms()[:2]
    for top in range(-6, -1):
        lit = ndimage.binary_closing(image[..., top] > np.median(image[brain]) / 2, iterations=3)
        depth_mm = ndimage.distance_transform_edt(ndimage.binary_fill_holes(lit), pixel_mm)
        assert depth_mm[brain[..., top]].min() > 6


@pytest.mark.usefixtures("predicted_anew")
def test_a_second_run_gives_the_same_bits(head, model, result):
    assert torch.equal(bs.segment(head[0], model=model).fractions, result.fractions)


@pytest.mark.parametrize(("background", "is_so"), [(0, True), (-3, True), (None, False)])
def test_a_scan_is_stripped_whatever_value_surrounds_it(head, background, is_so):
    scan, brain = read_image(head[0]).volume, read_image(head[1]).volume.data[0] > 0
    image = scan if background is None else scan.with_data(scan.data.where(brain, background))
    assert is_stripped(image, brain) is is_stripped(image, brain[::2, ::2, ::2]) is is_so
