"""Open an image of any supported format as a nibabel image, without reading its voxels twice."""

import logging
import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.affines import from_matvec
from nibabel.spatialimages import SpatialImage

from brainseg_torch.core.errors import InputError

MAX_VOXELS = 512 * 1024 * 1024 // 2  # About 645 cubed. A 0.5 mm head has some 100 million.
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def check_shape(shape: tuple[int, ...], name: object) -> None:
    """Refuse, from the header alone, what cannot be one 3D scan."""
    shape = tuple(int(size) for size in shape)
    size = " x ".join(map(str, shape))
    if math.prod(shape[3:]) > 1:
        raise InputError(
            f"{name} holds {math.prod(shape[3:])} volumes (a time series or colour), and a "
            "structural scan has one. Pass a single 3D volume."
        )
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name} claims {size} voxels, and the limit is {MAX_VOXELS:,} in all.")
    if len(shape) < 3 or min(shape[:3]) < 8:
        raise InputError(f"{name} is {size} voxels: too few slices. A 3D scan needs at least 8.")


def from_itk(image: Any, name: object) -> nib.Nifti1Image:
    """A SimpleITK image, which lives in LPS, as NIfTI."""
    import SimpleITK

    check_shape((*image.GetSize(), image.GetNumberOfComponentsPerPixel()), name)
    rank = image.GetDimension()
    linear = np.reshape(image.GetDirection(), (rank, rank))[:3, :3] * image.GetSpacing()[:3]
    affine = LPS_TO_RAS @ from_matvec(linear, image.GetOrigin()[:3])
    voxels = SimpleITK.GetArrayFromImage(image).T
    return nib.Nifti1Image(voxels, affine, dtype=voxels.dtype)


def _open_itk(path: Path) -> nib.Nifti1Image:
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    check_shape((*reader.GetSize(), reader.GetNumberOfComponents()), path)
    return from_itk(reader.Execute(), path)


def _open_nibabel(path: Path) -> SpatialImage:
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    image = nib.load(path, mmap=False)
    if not isinstance(image, SpatialImage):
        raise InputError(f"{path} is not a volume.")
    check_shape(image.shape, path)
    if path.name.lower().endswith(".nii.gz"):
        # Faster than zlib. Reading past the voxels also makes it verify the checksum.
        needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
        with igzip.open(path) as file:
            return type(image).from_bytes(file.read(needed + 4096))
    return image


def open_image(path: Path) -> SpatialImage:
    """NIfTI, Analyze, MGZ and MINC by nibabel; NRRD, MetaImage and DICOM by SimpleITK."""
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if path.is_dir():
        from brainseg_torch.io.dicom import read_series

        return from_itk(read_series(path), path)
    if path.suffix.lower() in (".dcm", ".ima"):
        raise InputError(f"{path} is one DICOM file. Pass the folder that holds the series.")
    return _open_itk(path) if path.suffix.lower() in ITK_SUFFIXES else _open_nibabel(path)
