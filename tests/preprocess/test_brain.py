import nibabel as nib
import numpy as np
from helpers import voxels
from scipy import ndimage

import brainseg_torch as bs


def test_the_mask_stays_out_of_the_scalp_in_thick_slices(data, model):
    scan = data / "lesions/clinic465_FLAIR.nii.gz"
    brain, image = bs.segment(scan, model=model).labels.numpy() > 0, voxels(scan)
    pixel_mm = nib.load(scan).header.get_zooms()[:2]
    for top in range(-6, -1):
        lit = ndimage.binary_closing(image[..., top] > np.median(image[brain]) / 2, iterations=3)
        depth_mm = ndimage.distance_transform_edt(ndimage.binary_fill_holes(lit), pixel_mm)
        assert depth_mm[brain[..., top]].min() > 6
