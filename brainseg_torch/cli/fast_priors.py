"""A user's initialisation of `brainseg-fast`: priors with a FLIRT matrix, or intensities."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.tissues import prior_tissues
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.images import Image, read_image
from brainseg_torch.io.text import read_text
from brainseg_torch.preprocess.atlas import in_atlas_space

# From MNI coordinates to FLIRT's scaled-voxel coordinates on FSL's MNI152 template.
MNI_TO_FLIRT = ((-1, 0, 0, 90), (0, 1, 0, 126), (0, 0, 1, 72), (0, 0, 0, 1))
# From MNI152NLin2009cAsym to our atlas, as found by affine registration.
MNI_TO_ATLAS = (
    (0.926, 0.006, -0.006, 0.31),
    (-0.022, 0.923, -0.181, 23.35),
    (0.0, 0.198, 0.866, -2.85),
    (0, 0, 0, 1),
)


def _numbers(path: Path, count: int, what: str) -> Tensor:
    try:
        numbers = torch.tensor([float(word) for word in read_text(path).split()]).double()
    except InputError:
        raise
    except ValueError:
        numbers = torch.empty(0)
    if len(numbers) != count or not numbers.isfinite().all():
        raise InputError(f"{path} must hold {count} numbers: {what}.")
    return numbers


def _world_to_flirt(image: Image) -> Tensor:
    """The affine from world coordinates to FLIRT's.

    Those are voxel indices times voxel sizes, with the first axis reversed if the file's affine has
    a positive determinant.
    """
    grid, volume = image.grid, image.volume
    to_file = np.zeros((4, 4))
    to_file[3, 3] = 1
    for ours, (theirs, size) in enumerate(zip(grid.axes, volume.shape, strict=True)):
        is_flipped = ours in grid.flipped
        to_file[theirs, [ours, 3]] = (-1, size - 1) if is_flipped else (1, 0)
    if np.linalg.det(to_file) > 0:
        to_file[0] = (grid.header.get_data_shape()[0] - 1) * to_file[3] - to_file[0]
    scale = np.diag([*(volume.spacing_mm[grid.axes.index(axis)] for axis in range(3)), 1])
    return torch.from_numpy(scale @ to_file) @ volume.affine.inverse()


def read_priors(
    scan: Image, matrix: Path | None, files: Sequence[Path], template: Tensor
) -> Volume:
    """CSF, GM and WM on the scan's grid: from `files` (-A), or else from the bundled template.

    `matrix` (-a) leads from the priors to the scan. Without it, the files' headers place them.
    """
    points, back = scan.volume.points_mm(), None
    if matrix is not None:
        forth = _numbers(matrix, 16, "a FLIRT matrix from standard space to the input").view(4, 4)
        if forth.det().abs() < 1e-6:
            raise InputError(f"{matrix} holds a matrix that cannot be inverted.")
        back = forth.inverse() @ _world_to_flirt(scan)

    def moved(prior: Volume, to_flirt: Tensor) -> Tensor:
        where = points if back is None else transform(to_flirt.inverse() @ back, points)
        return prior.sample(where, pad="zeros").clamp_min(0)

    if files:
        maps = [moved(image.volume, _world_to_flirt(image)) for image in map(read_image, files)]
        return scan.volume.with_data(torch.cat(maps))
    to_flirt, to_atlas = (torch.tensor(m).double() for m in (MNI_TO_FLIRT, MNI_TO_ATLAS))
    own = in_atlas_space(prior_tissues(template.cpu()))
    return scan.volume.with_data(moved(own, to_flirt @ to_atlas.inverse()))


def nearest_intensities(path: Path, channels: Tensor, classes: int) -> Tensor:
    """A posterior (K, X, Y, Z) that gives each voxel to the class whose intensities are nearest.

    `channels` (C, X, Y, Z) and each class's numbers in the file are in the order of the inputs.
    """
    what = f"for each of {classes} classes, its intensity in each image"
    means = _numbers(path, classes * len(channels), what).view(classes, -1).float()
    means = means[means[:, -1].argsort()]
    scale = means.abs().mean(0).clamp_min(1e-30)[:, None, None, None]
    distances = [((channels - mean[:, None, None, None]) / scale).square().sum(0) for mean in means]
    least = torch.stack(distances).amin(0)
    return torch.stack([distance == least for distance in distances]).float()
