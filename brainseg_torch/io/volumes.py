"""Volumes on a grid of their own, as NIfTI files."""

import math
from collections.abc import Iterator

import nibabel as nib
import numpy as np
import torch
from isal import isal_zlib
from torch import Tensor

from brainseg_torch.core.volume import Volume

RAS_TO_LPS = (-1, -1, 1)


def as_scaled_integers(values: Tensor) -> tuple[Tensor, float]:
    """Rounded floats as int16 with their slope, where that loses nothing. They compress better."""
    if not values.is_floating_point():
        return values, 1
    slope = 2.0 ** (math.frexp(float(torch.stack(values.aminmax()).abs().max()))[1] - 15)
    integers = (values / slope).to(torch.int16)
    return (integers, slope) if torch.equal(integers * slope, values) else (values, 1)


def _planes(voxels: Tensor) -> Iterator[memoryview]:
    """The voxels in the file's order, a few planes at a time, so that no whole copy is made."""
    signs = RAS_TO_LPS if len(voxels) == 3 else (1,)
    for channel, sign in zip(voxels, signs, strict=True):
        for planes in channel.permute(2, 1, 0).split(16):
            yield (planes.contiguous() * sign).numpy().data


def encode_volume(volume: Volume, space: str = "scanner") -> bytes:
    """A compressed file of one map, or of three as ITK's displacement field, which is in LPS.

    `space` is nibabel's name for the header's code: `scanner` or `mni`.
    """
    header, is_field = nib.Nifti1Header(), len(volume.data) == 3
    voxels = volume.data.detach().cpu()
    voxels, slope = (voxels, 1) if is_field else as_scaled_integers(voxels)
    header.set_data_shape((*volume.shape, 1, 3) if is_field else volume.shape)
    header.set_data_dtype(voxels[:0].numpy().dtype)
    header.set_intent("vector" if is_field else "none")
    header.set_qform(np.asarray(volume.affine), space)
    header.set_sform(np.asarray(volume.affine), space)
    header.set_xyzt_units("mm")
    header.set_slope_inter(slope, 0)
    header.set_data_offset(header.single_vox_offset)
    packer = isal_zlib.compressobj(1, wbits=31)
    start = packer.compress(header.binaryblock + bytes(4))
    return b"".join([start, *map(packer.compress, _planes(voxels)), packer.flush()])
