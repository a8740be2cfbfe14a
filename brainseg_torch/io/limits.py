"""Size limits, checked before memory is allocated. A header's claims are never trusted."""

import io
import math
from typing import IO, Any

from brainseg_torch.core.errors import InputError

MAX_VOXELS = 512 * 1024 * 1024 // 2  # About 645 cubed. A 0.5 mm head has some 100 million.
MAX_HEADER_BYTES = 32 << 20  # All that a file holds besides its voxels.
CHUNK = 1 << 20


def check_shape(shape: tuple[int, ...], name: object, *, volumes: int = 1) -> None:
    """Refuse, from the header alone, what cannot be one 3D scan of at most so many volumes."""
    shape = tuple(int(size) for size in shape)
    if math.prod(shape[3:]) > volumes:
        raise InputError(
            f"{name} holds {math.prod(shape[3:])} volumes (a time series or colour), and a "
            "structural scan has one. Pass a single 3D volume."
        )
    check_size(shape, name)
    if len(shape) < 3 or min(shape[:3]) < 8:
        size = " x ".join(map(str, shape))
        raise InputError(f"{name} is {size} voxels: too few slices. A 3D scan needs at least 8.")


def check_size(shape: tuple[int, ...], name: object, most: int = MAX_VOXELS) -> None:
    if abs(math.prod(map(int, shape))) > most:
        size = " x ".join(map(str, shape))
        raise InputError(f"{name} claims {size} voxels, and the limit is {most:,} in all.")


def check_header(size: float, name: object, most: int = MAX_HEADER_BYTES) -> None:
    """Refuse a file with more than `most` decompressed bytes besides its voxels."""
    if not size <= most:
        raise InputError(f"{name} claims over {most:,} bytes besides its voxels, the limit.")


def read_at_most(stream: IO[bytes], size: int) -> io.BytesIO:
    """Read up to `size` bytes in chunks, since `stream.read(size)` would allocate them all.

    The result is positioned at its end.
    """
    content = io.BytesIO()
    while (left := size - content.tell()) > 0 and (piece := stream.read(min(left, CHUNK))):
        content.write(piece)
    return content


class Capped:
    """A stream that caps each read at `most` bytes, for parsers that trust a file's lengths."""

    def __init__(self, stream: IO[bytes], most: int) -> None:
        self.stream, self.most = stream, most
        self.seek, self.tell = stream.seek, stream.tell

    def read(self, size: int = -1) -> bytes:
        return self.stream.read(size if 0 <= size < self.most else self.most)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
