"""Parse a DICOM file, decompressing no more of it than its header or its pixels can need."""

import io
import os
import zlib
from typing import IO, Any

import pydicom
from pydicom import Dataset, filereader, uid

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.limits import CHUNK, MAX_HEADER_BYTES, Capped, read_at_most
from brainseg_torch.io.sources import PREAMBLE, File, begins_like_dicom

MAX_PIXEL_BYTES = 1 << 30
# Each item of a sequence takes 8 bytes, and a hundred times that once it is parsed.
ITEM, MAX_ITEMS = b"\xfe\xff\x00\xe0", 200_000
PIXEL_TAGS = (0x7FE00008, 0x7FE00009, 0x7FE00010)


class OverLimit(InputError):
    """A file that decompresses to more than its header and pixels can need."""


def _inflated(stream: IO[bytes], most: int) -> io.BytesIO:
    """`read_at_most` for the deflated transfer syntax, which pydicom inflates in full."""
    inflater, content = zlib.decompressobj(-zlib.MAX_WBITS), io.BytesIO()
    while (left := most - content.tell()) > 0 and not inflater.eof:
        packed = inflater.unconsumed_tail or stream.read(CHUNK)
        if not content.write(inflater.decompress(packed, min(left, CHUNK))) and not packed:
            break
    return content


def _meta(stream: Any) -> Dataset:
    """Read the file meta information, and leave the stream just after it."""
    stream.seek(0)
    filereader.read_preamble(stream, force=True)
    return filereader.read_dataset(stream, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)


def _parse(stream: Any, most: int, *, pixels: bool) -> Dataset:
    """`stream` is at its start. Up to `most` bytes are unpacked."""
    is_cut = False

    def checked(content: io.BytesIO) -> io.BytesIO:
        nonlocal is_cut
        is_cut |= content.tell() > most
        if (is_cut and pixels) or content.getvalue().count(ITEM) > MAX_ITEMS:
            raise OverLimit
        return content

    if type(stream) is io.BufferedReader:
        stream = Capped(stream, os.fstat(stream.fileno()).st_size)
    else:  # A parser steps back, which would start the decompression again.
        stream = checked(read_at_most(stream, most + 1))
    meta = _meta(stream)
    if meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
        (stream := checked(_inflated(stream, most + 1))).seek(0)
        stop = None if pixels else lambda tag, *_: tag in PIXEL_TAGS
        dataset = filereader.read_dataset(stream, False, True, stop_when=stop)
        dataset.file_meta = pydicom.FileMetaDataset(meta)
    else:
        stream.seek(0)
        dataset = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
    if is_cut and not stream.read(1):
        raise OverLimit
    return dataset


def read_header(file: File) -> Dataset | None:
    """All but the pixels, or None if the file is not DICOM."""
    with file.open() as stream:
        if not begins_like_dicom(stream.read(PREAMBLE)):
            return None
        stream.seek(0)
        try:
            return _parse(stream, MAX_HEADER_BYTES, pixels=False)
        except OverLimit:
            raise OverLimit("holds a file whose header is over the limit on size.") from None


def read_whole(file: File, pixel_bytes: int) -> Dataset:
    """The whole dataset. `pixel_bytes` is the size of its pixel data, according to its header."""
    if pixel_bytes > MAX_PIXEL_BYTES:
        raise OverLimit(f"holds a file that claims over {MAX_PIXEL_BYTES >> 30} GB, the limit.")
    with file.open() as stream:
        try:  # Compression can make noise a little larger.
            return _parse(stream, MAX_HEADER_BYTES + pixel_bytes * 5 // 4, pixels=True)
        except OverLimit:
            raise OverLimit(
                "holds a file that unpacks to far more than its pixels, which is over the limit."
            ) from None
