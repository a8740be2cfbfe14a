"""Open an image of any supported format as a nibabel image, without reading its voxels twice."""

import glob
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage
from nibabel.volumeutils import apply_read_scaling

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.headers import open_header, unpacked
from brainseg_torch.io.limits import (
    CHUNK,
    MAX_VOXELS,
    check_header,
    check_shape,
    check_size,
    read_at_most,
)
from brainseg_torch.io.opened import LPS_TO_RAS, Opened
from brainseg_torch.io.sources import File, is_archive, opener

ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")


def from_itk(image: Any, name: object) -> nib.Nifti1Image:
    """A SimpleITK image, which lives in LPS, as NIfTI."""
    import SimpleITK

    check_shape((*image.GetSize(), image.GetNumberOfComponentsPerPixel()), name)
    rank = image.GetDimension()
    linear = np.reshape(image.GetDirection(), (rank, rank))[:3, :3] * image.GetSpacing()[:3]
    affine = LPS_TO_RAS @ from_matvec(linear, image.GetOrigin()[:3])
    voxels = SimpleITK.GetArrayFromImage(image).T
    return nib.Nifti1Image(voxels, affine, dtype=voxels.dtype)


def _check_skipped_bytes(path: Path) -> None:
    """Limit a compressed NRRD file's `byte skip`. ITK decompresses that much, and with -1 all."""
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(CHUNK), maxsplit=1)[0]
    skip = re.search(rb"^byte ?skip: *(-?\d+)", header, re.M | re.I)
    if skip and re.search(rb"^encoding: *(gz|bz)", header, re.M | re.I):
        check_header(math.inf if int(skip[1]) < 0 else int(skip[1]), path)


def _open_itk(path: Path) -> nib.Nifti1Image:
    import SimpleITK

    _check_skipped_bytes(path)
    reader = SimpleITK.ImageFileReader()
    # A search for the format would try HDF5, while another thread may be writing with it.
    reader.SetImageIO("NrrdImageIO" if path.suffix.lower() in (".nrrd", ".nhdr") else "MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    check_shape((*reader.GetSize(), reader.GetNumberOfComponents()), path)
    return from_itk(reader.Execute(), path)


def stored_volumes(image: SpatialImage, name: object, at_once: int = 1) -> Iterator[np.ndarray]:
    """The volumes of an image, `at_once` at a time, as arrays (X, Y, Z, at_once)."""
    proxy, shape = image.dataobj, (*image.shape[:3], at_once)
    starts = range(0, math.prod(image.shape[3:]), at_once)
    if image.get_data_dtype().kind not in "uifb":
        raise InputError(f"{name} holds colour or complex values. Pass a magnitude image.")
    if type(proxy) is not ArrayProxy or not isinstance(proxy.file_like, str):
        if not isinstance(proxy, np.ndarray):
            check_size(image.shape, name)
        whole = np.asarray(proxy).reshape(*shape[:3], -1, order="A")
        yield from (whole[..., start : start + at_once] for start in starts)
        return
    size = math.prod(map(int, shape)) * proxy.dtype.itemsize
    with unpacked(proxy.file_like) as stream:
        stream.seek(proxy.offset)
        for start in starts:
            if (content := read_at_most(stream, size)).tell() < size:
                raise EOFError("it holds fewer voxels than its header says")
            if start == starts[-1]:
                stream.read(4096)  # Reading past the end verifies the checksum.
            stored = np.frombuffer(content.getbuffer(), proxy.dtype).reshape(shape, order="F")
            yield apply_read_scaling(stored, np.asarray(proxy.slope), np.asarray(proxy.inter))


def _is_dicom(path: Path) -> bool:
    if path.is_dir() or is_archive(path):
        return True
    name = path.name.lower().removesuffix(".gz")
    if name.endswith((".nii", ".hdr", ".mgz", ".mnc", ".mgh")):
        return False
    if name.endswith(".img") and any(
        path.parent.glob(f"{glob.escape(path.name[: len(name) - 4])}.[hH][dD][rR]*")
    ):
        return False  # An Analyze image file, which can begin with any bytes.
    return File(0, path.name, opener(path)).is_dicom()


def open_image(path: Path, series: str | None = None, *, most: int = MAX_VOXELS) -> Opened:
    """NIfTI, Analyze, MGZ and MINC by nibabel, NRRD and MetaImage by SimpleITK, and DICOM."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to a missing file. Fetch it, as with `datalad get`.")
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if _is_dicom(path):
        from brainseg_torch.io.dicom.study import read_study

        return read_study(path, series)
    return Opened(
        _open_itk(path) if path.suffix.lower() in ITK_SUFFIXES else open_header(path, most)
    )


def scan_date(path: Path, series: str | None = None) -> str:
    """A DICOM scan's date as YYYYMMDD, from its headers alone. Other formats give an empty text."""
    if not _is_dicom(path):
        return ""
    from brainseg_torch.io.dicom.study import study_date

    return study_date(path, series)
