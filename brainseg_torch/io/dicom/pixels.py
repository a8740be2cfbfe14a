"""Decode the pixels of frames, in any transfer syntax."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.dicom.datasets import read_whole
from brainseg_torch.io.dicom.frames import Frame
from brainseg_torch.io.sources import File


def decode_with_gdcm(dataset: Dataset) -> np.ndarray:
    """Decode with SimpleITK, which has the JPEG decoders that pydicom lacks.

    It is given a temporary file with the pixels and no patient data.
    """
    import SimpleITK

    bare = dataset.group_dataset(0x0028)
    for name in ("RescaleSlope", "RescaleIntercept", "ModalityLUTSequence"):
        bare.pop(name, None)
    bare.add(dataset["PixelData"])
    bare.PhotometricInterpretation = "MONOCHROME2"
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid()
    bare.file_meta = pydicom.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(path := Path(folder, "pixels.dcm"), enforce_file_format=True)
        return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path, imageIO="GDCMImageIO"))


def _stored(file: File, pixel_bytes: int) -> np.ndarray:
    """All the frames (N, rows, columns) of a file, with MONOCHROME1 inverted."""
    dataset = read_whole(file, pixel_bytes)
    meta = dataset.file_meta
    if "TransferSyntaxUID" not in meta:
        meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    if meta.TransferSyntaxUID in (uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL):
        meta.TransferSyntaxUID = uid.JPEG2000  # The same decoder reads both.
    try:
        values = dataset.pixel_array
    except (RuntimeError, NotImplementedError):
        values = decode_with_gdcm(dataset)
    if dataset.get("PhotometricInterpretation") == "MONOCHROME1":
        values = 2**dataset.BitsStored - 1 - values.astype(np.float32)
    return values.reshape(-1, dataset.Rows, dataset.Columns)


def read_frames(frames: Sequence[Frame]) -> Iterator[tuple[Frame, np.ndarray]]:
    """Each frame with its rescaled values (rows, columns). A file is decoded once."""
    for file, group in groupby(sorted(frames, key=lambda f: f.file.order), lambda f: f.file):
        own = list(group)
        try:
            stored = _stored(file, own[0].pixel_bytes)
            planes = [(frame, stored[frame.index]) for frame in own]
        except (InputError, MemoryError):
            raise
        except Exception:  # Each decoder has errors of its own.
            raise InputError(
                "has a file that is damaged, cut off or in an unknown compression: "
                f"{own[0].without_patient(file.name)}."
            ) from None
        for frame, plane in planes:
            slope, intercept = frame.rescale
            yield frame, plane.astype(np.float32) * slope + intercept
