"""Where ITK, and so ANTs, takes a file's voxels to lie, and transforms in its own format."""

import io
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from nibabel.affines import from_matvec
from torch import Tensor

from brainseg_torch.core.volume import Volume
from brainseg_torch.io.formats import LPS_TO_RAS
from brainseg_torch.io.images import Grid

_HDF5 = threading.Lock()  # ITK's copy of HDF5 is not built for threads.


def _affine_by_itk(grid: Grid) -> np.ndarray | None:
    """Its rules for two forms, units and shear are many, so it is asked. None if it refuses."""
    import SimpleITK

    header = grid.header.copy()
    header.set_data_offset(header.single_vox_offset)
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")  # A search would try HDF5, while another thread may use it.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "header.nii")).write_bytes(header.binaryblock + bytes(4))
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
        except RuntimeError:
            return None
    linear = np.reshape(reader.GetDirection(), (3, 3)) * reader.GetSpacing()
    return LPS_TO_RAS @ from_matvec(linear, reader.GetOrigin())


def to_itk_world(grid: Grid, scan: Volume) -> Tensor:
    """The affine (4, 4) from a scan's world to the one in which ITK places its file, both RAS.

    They differ where ITK takes the qform and we the sform, or where we have mended the header.
    """
    ours = scan.affine.numpy() @ grid.index_from_file()
    forms = [
        form for form, code in (grid.header.get_sform(True), grid.header.get_qform(True)) if code
    ]
    is_plain = grid.header["qform_code"] and int(grid.header["xyzt_units"]) % 8 in (0, 2)
    is_plain = is_plain and all(np.allclose(form, ours, rtol=0, atol=1e-4) for form in forms)
    theirs = None if is_plain else _affine_by_itk(grid)
    return torch.from_numpy(np.eye(4) if theirs is None else theirs @ np.linalg.inv(ours))


def _compressed(path: Path) -> bytes:
    """SimpleITK stores a field as plain doubles, which takes ten times the space."""
    import h5py

    with h5py.File(path) as plain, h5py.File(buffer := io.BytesIO(), "w") as packed:

        def copy(name: str, item: h5py.HLObject) -> None:
            if isinstance(item, h5py.Group):
                packed.create_group(name)
            elif item.size > 1000:
                packed.create_dataset(name, data=item[()].astype("f4"), compression=1)
            else:
                plain.copy(item, packed, name)

        plain.visititems(copy)
    return buffer.getvalue()


def encode_transform(steps: Sequence[Tensor | Volume]) -> bytes:
    """An `.h5` file that moves a point by each affine (4, 4) or displacement field in turn."""
    import SimpleITK

    def in_lps(step: Tensor | Volume) -> SimpleITK.Transform:
        if isinstance(step, Tensor):
            matrix = LPS_TO_RAS @ step.cpu().numpy() @ LPS_TO_RAS
            return SimpleITK.AffineTransform(matrix[:3, :3].ravel(), matrix[:3, 3])
        affine = (LPS_TO_RAS @ step.affine.numpy())[:3]
        spacing = np.linalg.norm(affine[:, :3], axis=0)
        field = SimpleITK.GetImageFromArray(step.data.cpu().numpy().T * LPS_TO_RAS.diagonal()[:3])
        field.SetOrigin(affine[:, 3])
        field.SetSpacing(spacing)
        field.SetDirection((affine[:, :3] / spacing).ravel())
        return SimpleITK.DisplacementFieldTransform(field)

    # ITK applies the last one first.
    composite = SimpleITK.CompositeTransform([in_lps(step) for step in reversed(steps)])
    with tempfile.TemporaryDirectory() as folder:
        with _HDF5:
            SimpleITK.WriteTransform(composite, str(path := Path(folder, "transform.h5")))
        return _compressed(path)
