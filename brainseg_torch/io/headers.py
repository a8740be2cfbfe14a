"""Open a file of one of nibabel's formats as far as its header, in bounded memory and time."""

import logging
import math
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import nibabel as nib
from isal import igzip
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener
from nibabel.spatialimages import SpatialImage

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.limits import (
    CHUNK,
    MAX_HEADER_BYTES,
    MAX_VOXELS,
    check_header,
    check_size,
)
from brainseg_torch.io.repairs import mend_quaternion

NIFTI = nib.Nifti1Pair, nib.Nifti1Image, nib.Nifti2Pair, nib.Nifti2Image
MOST_MAT_BYTES = 1 << 17  # SPM keeps a matrix or two there, and may compress them a thousandfold.


def unpacked(path: str | Path) -> Any:
    """A file's content as a stream. ISA-L is faster than zlib."""
    is_gzip = str(path).lower().endswith((".gz", ".mgz"))
    return igzip.open(path) if is_gzip else ImageOpener(str(path))


def _length(path: str | Path, most: int) -> int:
    """The decompressed length of a file. Counting stops just after `most`."""
    length = 0
    with unpacked(path) as stream:
        while length <= most and (piece := stream.read(CHUNK)):
            length += len(piece)
    return length


def _open_nifti(kind: Any, path: Path) -> SpatialImage:
    """Open a NIfTI file without its header extensions, which are unused and can claim any size."""
    files = kind.filespec_to_file_map(path)
    with unpacked(files.get("header", files["image"]).filename) as stream:
        header = kind.header_class(stream.read(kind.header_class.sizeof_hdr), check=False)
    # By the standard, the voxels of a single file begin after its header whatever that says.
    least = header.single_vox_offset if header.is_single else 0
    header["vox_offset"] = max(header["vox_offset"], least)
    check_header(header["vox_offset"], path)
    header.check_fix()
    header = mend_quaternion(header)
    voxels = ArrayProxy(files["image"].filename, header, mmap=False)
    return kind(voxels, header.get_best_affine(), header)


def nifti_sides_mm(path: str) -> list[float] | None:
    """The field of view of a plain NIfTI-1 file, fifty times as fast as by `open_header`."""
    with suppress(OSError, zlib.error, struct.error), open(path, "rb", 0) as file:  # noqa: PTH123
        start = file.read(1024)
        if path.lower().endswith(".gz"):
            start = zlib.decompressobj(31).decompress(start, 348)
        size, rank, *sides, magic = struct.unpack_from("<i36xh3h32x3f252x4s", start)
        if size == 348 and magic == b"n+1\0" and rank >= 3 and min(sides) > 0:
            return [count * mm for count, mm in zip(sides[:3], sides[3:], strict=True)]
    return None


def _netcdf_shape(stream: IO[bytes]) -> tuple[int, ...]:
    """The lengths of all the dimensions that a MINC-1 file lists."""
    _, records, _, count = struct.unpack(">4I", stream.read(16))
    shape = []
    for _ in range(min(count, 64)):
        (letters,) = struct.unpack(">I", stream.read(4))
        stream.read(min(-(-letters // 4) * 4, CHUNK))
        shape.append(struct.unpack(">I", stream.read(4))[0] or records)
    return tuple(shape)


def _check_minc2(path: Path, most: int) -> None:
    import h5py

    with h5py.File(path) as file:
        for part in file["minc-2.0/image/0"].values():
            check_size(part.shape, path, most)
            check_size(part.chunks or (), path)


def _check_before_loading(kind: Any, path: Path, most: int) -> None:
    """Check sizes first for the formats that nibabel reads, or seeks through, on opening."""
    if kind is nib.MGHImage:
        with unpacked(path) as stream:
            check_size(struct.unpack(">4x4i", stream.read(20)), path, most)
    elif kind is nib.Minc1Image:
        with unpacked(path) as stream:
            check_size(shape := _netcdf_shape(stream), path)
        voxels = 8 * math.prod(shape)
        check_header(_length(path, voxels + MAX_HEADER_BYTES) - voxels, path)
    elif kind is nib.Minc2Image:
        _check_minc2(path, most)
    elif "mat" in dict(kind.files_types):
        mat = kind.filespec_to_file_map(path)["mat"].filename
        if Path(mat).exists():
            check_header(_length(mat, MOST_MAT_BYTES), mat, MOST_MAT_BYTES)


def open_header(path: Path, most: int = MAX_VOXELS) -> SpatialImage:
    """An image whose voxels are still on disk. Some formats are refused here over `most` voxels."""
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    kinds = (*NIFTI, *nib.imageclasses.all_image_classes)
    kind = next((kind for kind in kinds if kind.path_maybe_image(path)[0]), None)
    if kind in NIFTI:
        return _open_nifti(kind, path)
    if kind is not None:
        if not issubclass(kind, SpatialImage):
            raise InputError(f"{path} is not a volume.")
        _check_before_loading(kind, path, most)
    image = nib.load(path, mmap=False)  # nibabel names the cause if the format is unknown.
    check_header(getattr(image.dataobj, "offset", 0), path)
    return image
