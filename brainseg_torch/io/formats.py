"""Open an image of any supported format as a nibabel image, without reading its voxels twice."""

import glob
import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.affines import from_matvec
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.repairs import MOST_ECHOES, mend_quaternion
from brainseg_torch.io.sources import File, is_archive, opener

MAX_VOXELS = 512 * 1024 * 1024 // 2  # About 645 cubed. A 0.5 mm head has some 100 million.
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Opened(NamedTuple):
    """An image, with how it was chosen or put together, and with doubts about it."""

    image: SpatialImage
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_shape(shape: tuple[int, ...], name: object, *, volumes: int = 1) -> None:
    """Refuse, from the header alone, what cannot be one 3D scan of at most so many volumes."""
    shape = tuple(int(size) for size in shape)
    size = " x ".join(map(str, shape))
    if math.prod(shape[3:]) > volumes:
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


def _with_mended_quaternion(path: Path) -> SpatialImage:
    kinds = nib.Nifti1Pair, nib.Nifti1Image, nib.Nifti2Pair, nib.Nifti2Image
    kind = next(kind for kind in kinds if kind.path_maybe_image(path)[0])
    files = kind.filespec_to_file_map(path)
    with files.get("header", files["image"]).get_prepare_fileobj("rb") as stream:
        header = mend_quaternion(kind.header_class.from_fileobj(stream))
    voxels = ArrayProxy(files["image"].filename, header, mmap=False)
    return kind(voxels, header.get_best_affine(), header)


def _open_nibabel(path: Path) -> SpatialImage:
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    try:
        image = nib.load(path, mmap=False)
    except ValueError as error:
        if "w2 should be positive" not in str(error):
            raise
        return _with_mended_quaternion(path)
    if not isinstance(image, SpatialImage):
        raise InputError(f"{path} is not a volume.")
    check_shape(image.shape, path, volumes=MOST_ECHOES)
    if path.name.lower().endswith(".nii.gz"):
        # Faster than zlib. Reading past the voxels also makes it verify the checksum.
        needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
        with igzip.open(path) as file:
            return type(image).from_bytes(file.read(needed + 4096))
    return image


def _is_dicom(path: Path) -> bool:
    if path.is_dir() or is_archive(path):
        return True
    name = path.name.lower().removesuffix(".gz")
    if name.endswith((".nii", ".hdr", ".mgz", ".mnc", ".mgh")):
        return False
    if name.endswith(".img") and any(
        path.parent.glob(f"{glob.escape(path.name[: len(name) - 4])}.[hH][dD][rR]*")
    ):
        return False  # Analyze's voxels, which can begin with any bytes.
    with File(0, path.name, opener(path)).open() as stream:
        return stream is not None


def open_image(path: Path, series: str | None = None) -> Opened:
    """NIfTI, Analyze, MGZ and MINC by nibabel, NRRD and MetaImage by SimpleITK, and DICOM."""
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if _is_dicom(path):
        from brainseg_torch.io.dicom.study import read_study

        return read_study(path, series)
    return Opened(_open_itk(path) if path.suffix.lower() in ITK_SUFFIXES else _open_nibabel(path))
