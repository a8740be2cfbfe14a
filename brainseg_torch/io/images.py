"""Images on disk or in memory, to and from tensors in right-anterior-superior order."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from isal import isal_zlib
from nibabel import orientations
from nibabel.spatialimages import SpatialImage
from torch import Tensor

from brainseg_torch.core.errors import InputError, is_out_of_memory, too_large
from brainseg_torch.core.filters import along_axes
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.formats import open_image, stored_volumes
from brainseg_torch.io.limits import check_shape
from brainseg_torch.io.opened import Opened
from brainseg_torch.io.repairs import MOST_ECHOES, combine_echoes, mend_quaternion, undo_overflow

MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns.
UNPLACED = (
    "{} does not record its orientation, so left and right may be swapped. "
    "Check them against the scanner's export."
)
GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units"),
)


@dataclass(frozen=True)
class Grid:
    """How a file lays out its voxels, so that results can be laid out the same way."""

    header: nib.Nifti1Header
    axes: tuple[int, ...]  # The file's axis for each of right, anterior and superior.
    flipped: tuple[int, ...]  # Those of the three that the file stores backwards.

    def from_file(self, voxels: Tensor) -> Tensor:
        voxels = voxels.permute(self.axes)
        return (voxels.flip(self.flipped) if self.flipped else voxels).contiguous()

    def to_file(self, voxels: Tensor) -> Tensor:
        voxels = voxels.flip(self.flipped) if self.flipped else voxels
        return voxels.permute([self.axes.index(axis) for axis in range(3)])

    def index_from_file(self) -> np.ndarray:
        """The affine from a voxel's index in the file to its index after `from_file`."""
        matrix = np.eye(4)[[*self.axes, 3]]
        for axis in self.flipped:
            matrix[axis] *= -1
            matrix[axis, 3] = self.header.get_data_shape()[self.axes[axis]] - 1
        return matrix

    def place(self, voxels: Tensor, box: Box) -> Tensor:
        """A box of voxels among zeros, in the file's grid."""
        whole = voxels.new_zeros(self.header.get_data_shape())
        whole[self._file_box(box)] = self.to_file(voxels)
        return whole

    def interpolate(self, coarse: Volume, scan: Volume) -> Tensor:
        """A coarse map on the scan's whole grid, computed straight into the file's memory order."""
        matrices = [
            m.flip(0) if i in self.flipped else m for i, m in enumerate(coarse.matrices_to(scan))
        ]
        order = [self.axes.index(axis) for axis in (2, 1, 0)]
        values = along_axes(coarse.data[0].permute(order), [matrices[i] for i in order])
        return values.permute(2, 1, 0)

    def encode(
        self, voxels: Tensor, box: Box | None = None, *, compress: bool = True, slope: float = 1
    ) -> bytes:
        """The NIfTI file of voxels in the file's grid, or of what `place` makes of a box of them.

        They keep their own type, and a reader multiplies them by `slope`.
        """
        header = self.header.copy()
        header.set_data_dtype(torch.empty(0, dtype=voxels.dtype).numpy().dtype)
        header.set_slope_inter(slope, 0)
        header.set_data_offset(header.single_vox_offset)
        pieces = chain([header.binaryblock + bytes(4)], self._planes(voxels.cpu(), box))
        if not compress:
            return b"".join(map(bytes, pieces))
        packer = isal_zlib.compressobj(1, wbits=31)
        return b"".join([*map(packer.compress, pieces), packer.flush()])

    def _planes(self, voxels: Tensor, box: Box | None) -> Iterator[Any]:
        """The file's bytes, a few planes at a time, so that no whole copy is made."""
        wide, high, deep = self.header.get_data_shape()
        x, y, z = self._file_box(box) if box else (slice(None), slice(None), slice(0, deep))
        voxels = (self.to_file(voxels) if box else voxels).permute(2, 1, 0)
        buffer = voxels.new_zeros(16, high, wide)
        empty = bytes(buffer[0].nbytes)
        yield from repeat(empty, z.start)
        for planes in voxels.split(len(buffer)):
            buffer[: len(planes), y, x] = planes
            yield buffer[: len(planes)].numpy().data
        yield from repeat(empty, deep - z.stop)

    def _file_box(self, box: Box) -> tuple[slice, ...]:
        shape = self.header.get_data_shape()
        parts = [
            slice(shape[axis] - part.stop, shape[axis] - part.start) if i in self.flipped else part
            for i, (axis, part) in enumerate(zip(self.axes, box, strict=True))
        ]
        return tuple(parts[self.axes.index(axis)] for axis in range(3))


@dataclass(frozen=True)
class Image:
    """A finite float32 volume, with its name, its file's grid, and warnings and notes about it."""

    name: str
    volume: Volume
    grid: Grid
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def _usable(affine: Any) -> bool:
    if affine is None or not np.isfinite(affine).all():
        return False
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(lengths.min() > 0 and abs(np.linalg.det(affine[:3, :3] / lengths)) > 0.3)


def _geometry(image: SpatialImage, name: str) -> tuple[np.ndarray, nib.Nifti1Header, list[str]]:
    """The affine in millimetres, and a clean header with the image's qform and sform.

    The sform rules if its code is set, then the qform, as in nibabel, FSL and SPM.
    """
    source, affine, warnings = image.header, image.affine, []
    is_large = isinstance(source, nib.Nifti2Header)
    header = nib.Nifti2Header() if is_large else nib.Nifti1Header()
    header.set_data_shape(image.shape[:3])
    unplaced = UNPLACED.format(name)
    if isinstance(source, nib.Nifti1Header):
        source = mend_quaternion(source)
        if affine is not None and not np.allclose(affine, source.get_best_affine(), equal_nan=True):
            source = type(image)(image.dataobj, affine, source).header  # Changed in memory.
        for field in GEOMETRY_FIELDS:
            header[field] = source[field]
        header["pixdim"][:4] = source["pixdim"][:4]
        forms = [f for f in (source.get_sform(True)[0], source.get_qform(True)[0]) if _usable(f)]
        if len(forms) == 2 and nib.aff2axcodes(forms[0]) != nib.aff2axcodes(forms[1]):
            warnings.append(
                f"{name} has a qform and an sform that disagree. The sform was used. "
                "Check left and right against the scanner's export."
            )
        if not forms:
            warnings.append(unplaced)
        affine = (forms[0] if forms else source.get_base_affine()).copy()
        scale = MM_PER_UNIT.get(int(source["xyzt_units"]) % 8, 1.0)
        extent = np.linalg.norm(affine[:3, :3], axis=0) @ image.shape[:3] / 3
        if scale != 1 and 50 < extent < 1000:
            warnings.append(
                f"{name} has a wrong unit in its header. Millimetres were assumed. "
                "Check that the volumes are plausible, and correct the header."
            )
        else:
            affine[:3] *= scale
    elif _usable(affine):
        header.set_sform(affine, 1)
        header.set_qform(affine, 1)
        header.set_xyzt_units("mm")
        if isinstance(source, nib.AnalyzeHeader):
            warnings.append(unplaced)
    if not _usable(affine):
        raise InputError(f"{name} has a header without a usable voxel size or orientation.")
    return np.array(affine, float), header, warnings


def _voxels(image: SpatialImage, name: str) -> tuple[Tensor, list[str]]:
    """One volume, and what had to be done to get it."""
    (array,), warnings = stored_volumes(image, name, math.prod(image.shape[3:])), []
    with np.errstate(over="ignore"):
        voxels = torch.from_numpy(array.astype(np.float32))
    if array.dtype.kind == "f":
        voxels.nan_to_num_(0, 0, 0)
    if array.dtype.kind in "if" and (mended := undo_overflow(voxels)) is not None:
        voxels = mended
        warnings.append(
            f"{name} has bright voxels that overflowed their integer type and turned negative. "
            "They were repaired. Look for dark holes in bright tissue, and convert the scan again "
            "if there are any."
        )
    if voxels.shape[3] > 1 and (combined := combine_echoes(voxels)) is not None:
        warnings.append(
            f"{name} holds {voxels.shape[3]} volumes that fade like echoes. They were combined "
            "by their root mean square. If they are no echoes, pass one volume."
        )
        voxels = combined
    check_shape(voxels.shape, name)
    return voxels[..., 0], warnings


def channel_axis(source: Any) -> int:
    """Of a 4D torchio image or MONAI tensor. MONAI leaves it last until it is told to move it."""
    was_last = getattr(source, "meta", {}).get("original_channel_dim") in (-1, 3)
    return 3 if was_last and source.shape[3] < source.shape[0] else 0


def as_nibabel(source: Any, unnamed: str) -> tuple[SpatialImage, str]:
    """An image in memory, with the name of its file if it has one."""
    if isinstance(source, SpatialImage):
        return source, source.get_filename() or unnamed
    if hasattr(source, "affine") and hasattr(source, "data"):  # torchio and MONAI.
        array = torch.as_tensor(source.data).detach().float().cpu().numpy()
        array = np.moveaxis(array, channel_axis(source), -1) if array.ndim == 4 else array
        name = str(getattr(source, "path", None) or unnamed)
        return nib.Nifti1Image(array, np.asarray(source.affine, float)), name
    raise InputError(f"Expected a path, a nibabel or a torchio image, not {type(source).__name__}.")


@contextmanager
def explaining(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading an image into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each format's library has errors of its own.
        if is_out_of_memory(error):
            raise too_large(name) from None
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1].rstrip(".")
        raise InputError(f"{name} is damaged, cut off or not an image ({cause}).") from None


def oriented(image: SpatialImage, voxels: Tensor, name: str) -> Image:
    """One of an image's volumes (X, Y, Z), turned to right, anterior and superior."""
    affine, header, warnings = _geometry(image, name)
    layout = orientations.io_orientation(affine)
    axes = tuple(np.argsort(layout[:, 0]).tolist())
    grid = Grid(header, axes, tuple(i for i in range(3) if layout[axes[i], 1] < 0))
    affine = affine @ orientations.inv_ornt_aff(layout, voxels.shape)
    volume = Volume(grid.from_file(voxels)[None], torch.from_numpy(affine))
    return Image(name, volume, grid, tuple(warnings))


def read_image(source: Any, series: str | None = None) -> Image:
    """Read a path, a nibabel image, a torchio image or a MONAI tensor.

    `series` chooses within a DICOM study, by number or description.
    """
    is_path = isinstance(source, str | os.PathLike)
    with explaining(name := str(source) if is_path else "The image"):
        if is_path:
            opened = open_image(Path(source), series)
        else:
            held, name = as_nibabel(source, name)
            opened = Opened(held)
    with explaining(name):
        check_shape(opened.image.shape, name, volumes=MOST_ECHOES)
        voxels, repairs = _voxels(opened.image, name)
        image = oriented(opened.image, voxels, name)
    warnings = (*opened.warnings, *image.warnings, *repairs)
    return replace(image, warnings=warnings, notes=opened.notes)
