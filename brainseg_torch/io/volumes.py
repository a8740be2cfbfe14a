"""Volumes on a grid of their own, as NIfTI files."""

from collections.abc import Iterator

import nibabel as nib
import numpy as np
from isal import isal_zlib

from brainseg_torch.core.volume import Volume

RAS_TO_LPS = (-1, -1, 1)


def _planes(volume: Volume) -> Iterator[memoryview]:
    """The voxels in the file's order, a few planes at a time, so that no whole copy is made."""
    signs = RAS_TO_LPS if len(volume.data) == 3 else (1,)
    for channel, sign in zip(volume.data.detach().cpu(), signs, strict=True):
        for planes in channel.permute(2, 1, 0).split(16):
            yield (planes.contiguous() * sign).numpy().data


def encode_volume(volume: Volume) -> bytes:
    """A compressed file of one map, or of three as ITK's displacement field, which is in LPS."""
    header, is_field = nib.Nifti1Header(), len(volume.data) == 3
    header.set_data_shape((*volume.shape, 1, 3) if is_field else volume.shape)
    header.set_data_dtype(volume.data[:0].detach().cpu().numpy().dtype)
    header.set_intent("vector" if is_field else "none")
    header.set_qform(np.asarray(volume.affine), 1)
    header.set_sform(np.asarray(volume.affine), 1)
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    packer = isal_zlib.compressobj(1, wbits=31)
    start = packer.compress(header.binaryblock + bytes(4))
    return b"".join([start, *map(packer.compress, _planes(volume)), packer.flush()])
