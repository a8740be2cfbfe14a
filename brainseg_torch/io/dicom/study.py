"""From a folder, an archive or a multi-frame file to the one scan that is to be segmented."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.dicom.choice import RANKS, choose, describe
from brainseg_torch.io.dicom.datasets import OverLimit, read_header
from brainseg_torch.io.dicom.frames import Frame, frames_of
from brainseg_torch.io.dicom.pixels import read_frames
from brainseg_torch.io.dicom.stacks import Places, Stack, sort_frames
from brainseg_torch.io.dicom.weighting import is_enhanced_by_agent
from brainseg_torch.io.limits import MAX_VOXELS
from brainseg_torch.io.opened import LPS_TO_RAS, Opened
from brainseg_torch.io.sources import File, is_archive, study_files, study_root


def _read_headers(files: Sequence[File]) -> list[Frame]:
    """The frames of every image, without duplicates."""
    frames: dict[object, Frame] = {}
    too_large = None
    for file in files:
        try:
            if (header := read_header(file)) is None:
                continue
            if len(files) == 1 and header.get("InConcatenationTotalNumber", 1) > 1:
                raise InputError("is one part of a volume. Pass the folder that holds all parts.")
            for frame in frames_of(file, header):
                # Some anonymisers give every file the same identifier.
                key = header.get("SOPInstanceUID"), replace(frame, file=files[0])
                frames.setdefault(key, frame)
        except OverLimit as error:  # Perhaps raw data. The other files are still read.
            too_large = str(error)
        except (InputError, MemoryError):
            raise
        except Exception:  # A stray file. If it was a slice, its gap is reported.
            continue
    if too_large and not frames:
        raise InputError(too_large)
    return list(frames.values())


def _volume(places: Places, indices: np.ndarray) -> tuple[np.ndarray, bool]:
    """The volume (slices, rows, columns) of each position's first image, and if others differ."""
    (wide, high), deep = places[0][0].size, int(indices[-1]) + 1
    if wide * high * deep > MAX_VOXELS:
        raise InputError(f"claims {wide} x {high} x {deep} voxels, which is over the limit.")
    volume = np.empty((deep, high, wide), np.float32)
    where = {frame: index for index, place in zip(indices, places, strict=True) for frame in place}
    for frame, plane in read_frames([place[0] for place in places]):
        volume[where[frame]] = plane
    lost = np.setdiff1d(np.arange(deep), indices)
    volume[lost] = (volume[lost - 1] + volume[lost + 1]) / 2
    later = read_frames([frame for place in places for frame in place[1:]])
    return volume, any(not np.array_equal(volume[where[frame]], plane) for frame, plane in later)


def _assemble(stack: Stack) -> Opened:
    notes, flags = [f"Took DICOM {describe(stack)}."], stack.flags()
    affine = LPS_TO_RAS @ stack.affine_lps()
    voxels, is_repeated = _volume(stack.echoes[0], stack.indices)
    if len(stack.echoes) > 1:
        later = (_volume(echo, stack.indices)[0] for echo in stack.echoes[1:])
        squares = sum((echo**2 for echo in later), voxels**2)
        voxels = np.sqrt(squares / len(stack.echoes))
        notes.append(f"Combined its {len(stack.echoes)} echoes by their root mean square.")
    if is_repeated:
        flags.append("The series has several different images per slice. The first was used.")
    if stack.weighting not in RANKS:
        flags.append(f"By its tags the series is no structural scan ({stack.weighting}).")
    if stack.weighting == "T1" and is_enhanced_by_agent(stack.first):
        flags.append(
            "By its tags the scan was taken after a contrast agent such as gadolinium. Bright "
            "vessels and meninges may be labelled as tissue."
        )
    return Opened(nib.Nifti1Image(voxels.T, affine), tuple(notes), tuple(flags))


def _read(path: Path, series: str | None) -> Opened:
    with study_files(study_root(path)) as files:
        frames = _read_headers(files)
        if not frames and any(is_archive(Path(file.name)) for file in files):
            raise InputError("holds no DICOM images, but an archive. Pass the archive itself.")
        if not frames:
            raise InputError("holds no DICOM images. Pass a scan, or a study that has some.")
        stacks = sort_frames(frames)
        if len(files) == len(frames) == 1 and frames[0].modality == "MR" and not path.is_dir():
            raise InputError("is one DICOM slice. Pass the folder that holds the series.")
        stack = choose(stacks, series)
        try:
            return _assemble(stack)
        except InputError as error:
            others = sum(not each.obstacle for each in stacks) > 1
            advice = f" That is {describe(stack)}; --series chooses another." if others else ""
            raise InputError(f"{error}{advice}") from None


def read_study(path: Path, series: str | None = None) -> Opened:
    """The series that `series` names by number or description, or else the best structural one."""
    with warnings.catch_warnings(action="ignore"):  # pydicom's warnings can quote patient data.
        try:
            return _read(path, series)
        except InputError as error:
            raise InputError(f"{path} {error}") from None


def study_date(path: Path, series: str | None = None) -> str:
    """The date, as YYYYMMDD, of the series that `read_study` takes. It may be empty."""
    with warnings.catch_warnings(action="ignore"), study_files(study_root(path)) as files:
        frames = _read_headers(files)
        return choose(sort_frames(frames), series).first.date if frames else ""
