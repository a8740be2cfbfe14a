"""A folder that holds one DICOM series."""

from pathlib import Path

import numpy as np
import SimpleITK

from brainseg_torch.core.errors import InputError

POSITION, ORIENTATION, INSTANCE, DESCRIPTION = "0020|0032", "0020|0037", "0020|0013", "0008|103e"


def _tags(file: str) -> dict[str, str]:
    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(file)
    reader.ReadImageInformation()
    wanted = (POSITION, ORIENTATION, INSTANCE, DESCRIPTION)
    return {tag: reader.GetMetaData(tag).strip() for tag in wanted if reader.HasMetaDataKey(tag)}


def _check_slices(folder: Path, files: tuple[str, ...]) -> None:
    """ITK would spread the slices evenly over a gap, and so distort the head."""
    tags = [_tags(file) for file in files]
    if not all(POSITION in each for each in tags):
        raise InputError(f"{folder} has DICOM slices without a position.")
    positions = np.array([each[POSITION].split("\\") for each in tags], float)
    gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if gaps.min() < 1e-3:
        raise InputError(f"{folder} has several images per slice (echoes or a time series).")
    usual = np.median(gaps)
    for index in np.flatnonzero(np.abs(gaps - usual) > 0.1 * usual)[:1]:
        numbers = sorted(int(each.get(INSTANCE) or 0) for each in tags[index : index + 2])
        missing = f" (instance {numbers[0] + 1})" if numbers[1] - numbers[0] > 1 else ""
        raise InputError(
            f"{folder} is missing a slice{missing} between {Path(files[index]).name} and "
            f"{Path(files[index + 1]).name}: they are {gaps[index]:.1f} mm apart, not {usual:.1f}."
        )


def read_series(folder: Path) -> SimpleITK.Image:
    """Read the series, or say why there is not exactly one whole series."""
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    reader = SimpleITK.ImageSeriesReader()
    series = [
        reader.GetGDCMSeriesFileNames(str(folder), identifier)
        for identifier in reader.GetGDCMSeriesIDs(str(folder))
    ]
    if not series:
        raise InputError(f"{folder} is a folder without DICOM images. Pass a scan or its series.")
    if len(series) > 1:
        listed = "; ".join(
            f"{_tags(files[0]).get(DESCRIPTION) or 'unnamed'} "
            f"({len(files)} files, from {Path(files[0]).name})"
            for files in series
        )
        raise InputError(
            f"{folder} holds {len(series)} DICOM series: {listed}. Keep one per folder."
        )
    if len(series[0]) == 1:  # Enhanced DICOM keeps all its frames in one file.
        return SimpleITK.ReadImage(series[0][0])
    _check_slices(folder, series[0])
    reader.SetFileNames(series[0])
    return reader.Execute()
