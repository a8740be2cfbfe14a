"""Small files that claim, or unpack to, gigabytes. None may take more than a little memory."""

import bz2
import gzip
import io
import struct
import tarfile
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager

import h5py
import nibabel as nib
import numpy as np
import openpyxl
import pytest
from pydicom import Dataset, FileMetaDataset, uid

import brainseg_torch as bs
from brainseg_torch.io import sheets
from brainseg_torch.io.images import read_image
from brainseg_torch.io.tables import read_table

VOXELS = np.random.default_rng(0).integers(1, 999, (8, 9, 10)).astype("i2")
PIECE = bytes(1 << 22)
ZEROS = gzip.compress(PIECE) * 256  # A gigabyte.


def nifti(extension=bytes(4), **fields):
    header = nib.Nifti1Image(VOXELS, np.eye(4)).header
    for name, value in ({"vox_offset": 348 + len(extension), "scl_slope": 1} | fields).items():
        header[name] = value
    header["scl_inter"] = 0
    return header.binaryblock + extension + VOXELS.tobytes("F")


def dicom(syntax=uid.ExplicitVRLittleEndian, side=32, frames=8):
    """The bytes of an enhanced file up to its pixels: the meta information, and the rest."""
    file = Dataset()
    file.SOPClassUID, file.SOPInstanceUID, file.Modality = uid.EnhancedMRImageStorage, "1.2", "MR"
    file.set_pixel_data(np.zeros((8, 2, 2), "u2"), "MONOCHROME2", 12)
    del file.PixelData
    file.Rows, file.Columns, file.NumberOfFrames = side, side, frames
    file.ImageOrientationPatient, file.PixelSpacing = [1, 0, 0, 0, 1, 0], [1, 1]
    file.PerFrameFunctionalGroupsSequence = [Dataset() for _ in range(8)]
    for index, frame in enumerate(file.PerFrameFunctionalGroupsSequence):
        frame.PlanePositionSequence = [Dataset()]
        frame.PlanePositionSequence[0].ImagePositionPatient = [0, 0, index]
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as(buffer := io.BytesIO(), enforce_file_format=True)
    raw = buffer.getvalue()
    end = 144 + int.from_bytes(raw[140:144], "little")
    return raw[:end], zlib.decompress(raw[end:], -15) if syntax.is_deflated else raw[end:]


def element(group, number, kind=b"OB", length=1 << 30):
    return struct.pack("<HH2sxxI", group, number, kind, length)


PIXELS, PRIVATE = element(0x7FE0, 0x10, b"OW"), element(0x7001, 0x1000)


def deflated(ending, piece=PIECE, **sizes):
    def block(content):
        packer = zlib.compressobj(wbits=-15)
        return packer.compress(content) + packer.flush(zlib.Z_FULL_FLUSH)

    meta, rest = dicom(uid.DeflatedExplicitVRLittleEndian, **sizes)
    return meta + block(rest + ending) + block(piece) * 256 + b"\x03\x00"


def zipped_by_bzip2():
    packed = bz2.compress(b"".join(dicom()) + PIXELS) + bz2.compress(PIECE) * 256
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("a", packed)
        archive.getinfo("a").compress_type = zipfile.ZIP_BZIP2
    return buffer.getvalue()


def long_named_tar():
    member = tarfile.TarInfo("a")
    member.type, member.size = tarfile.GNUTYPE_LONGNAME, 1 << 30
    return gzip.compress(member.tobuf(tarfile.GNU_FORMAT)) + ZEROS


def minc1(side):
    sizes = b"".join(struct.pack(">I8sI", 6, b"%cspace" % axis, side) for axis in b"xyz")
    return gzip.compress(b"CDF\x01" + struct.pack(">3I", 0, 10, 3) + sizes) + ZEROS


def minc2():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("minc-2.0/image/0/image", data=VOXELS)
        file.create_dataset("minc-2.0/image/0/image-max", (1 << 30,), "f8", chunks=(1024,))
    return buffer.getvalue()


def nrrd(lines):
    return b"NRRD0004\ntype: short\ndimension: 3\nendian: little\nencoding: gzip\n%s\n\n" % lines


ITEMS = element(0x7001, 0x1000, b"SQ", 0xFFFFFFFF), b"\xfe\xff\x00\xe0\0\0\0\0" * (1 << 19)
REFUSED = {
    "offset.nii.gz": (lambda: gzip.compress(nifti(vox_offset=2**30)) + ZEROS, "limit"),
    "no_offset.nii": (lambda: nifti(vox_offset=np.nan), "limit"),
    "claim.nii.gz": (lambda: gzip.compress(nifti(dim=[3, 640, 640, 640, 1, 1, 1, 1])), "fewer"),
    "complex.nii.gz": (
        lambda: gzip.compress(nifti(dim=[3, 400, 400, 400, 1, 1, 1, 1], datatype=1792)) + ZEROS,
        "complex",
    ),
    "claim.mgz": (lambda: gzip.compress(struct.pack(">6i", 1, *[999] * 3, 1, 0)) + ZEROS, "limit"),
    "claim.mnc.gz": (lambda: minc1(1000), "limit"),
    "padded.mnc.gz": (lambda: minc1(10), "limit"),
    "scales.mnc": (minc2, "limit"),
    "claim.nrrd": (lambda: nrrd(b"sizes: 999 999 999") + ZEROS, "limit"),
    "skip.nrrd": (lambda: nrrd(b"sizes: 9 9 9\nbyte skip: -1") + ZEROS, "limit"),
    "mesh.gii.gz": (lambda: ZEROS, "not a volume"),
    "pixels.dcm": (lambda: deflated(PIXELS), "limit"),
    "private.dcm": (lambda: deflated(PRIVATE), "limit"),
    "items.dcm": (lambda: deflated(*ITEMS), "limit"),
    "wide.dcm": (lambda: deflated(PIXELS, side=8192), "limit"),
    "frames.dcm": (lambda: deflated(PIXELS, frames=1 << 20), "limit"),
    "length.dcm": (lambda: b"".join(dicom()) + PRIVATE, "damaged"),
    "pixels.dcm.gz": (lambda: gzip.compress(b"".join(dicom()) + PIXELS) + ZEROS, "limit"),
    "bzip2.zip": (zipped_by_bzip2, "limit"),
    "name.tar.gz": (long_named_tar, "damaged"),
}


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", REFUSED)
def test_a_file_is_refused_before_it_takes_the_memory(name, tmp_path):
    content, cause = REFUSED[name]
    (path := tmp_path / name).write_bytes(content())
    with little_memory(), pytest.raises(bs.InputError, match=f"{name} .*{cause}"):
        read_image(path)


@pytest.mark.parametrize("size", [2**31 - 16, -16, 0, 8])
def test_an_extension_of_any_size_is_passed_over(size, tmp_path):
    extension = struct.pack("<3i8x", 1, size, 6)
    (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(nifti(extension)) + ZEROS)
    with little_memory():
        assert (read_image(path).volume.data[0].numpy() == VOXELS).all()


def test_an_offset_of_zero_does_not_make_voxels_of_the_header(tmp_path):
    (path := tmp_path / "a.nii").write_bytes(nifti(vox_offset=0))
    assert (read_image(path).volume.data[0].numpy() == VOXELS).all()


@pytest.mark.parametrize("limit", ["MAX_WORKBOOK_BYTES", "MAX_CELLS"])
def test_a_workbook_has_limits_too(limit, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A900"] = "image", "a.nii"
    book.save(tmp_path / "t.xlsx")
    monkeypatch.setattr(sheets, limit, 1000)
    with pytest.raises(bs.InputError, match=r"t\.xlsx is over the limit"):
        read_table(tmp_path / "t.xlsx")
