"""Volumes on a grid of their own, as NIfTI files."""

import nibabel as nib
from isal import igzip

from brainseg_torch.core.volume import Volume


def encode_volume(volume: Volume) -> bytes:
    """A compressed file of one map."""
    image = nib.Nifti1Image(volume.data[0].detach().cpu().numpy(), volume.affine.numpy())
    image.header.set_xyzt_units("mm")
    return igzip.compress(image.to_bytes(), 1, mtime=0)
