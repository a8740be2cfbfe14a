"""Place an atlas in MNI space when its header records no origin."""

import torch

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import UNPLACED, Image

# The usual grids of MNI atlases, by shape and voxel size, with the coordinates of their first
# voxel.
KNOWN_GRIDS: dict[tuple[float, ...], tuple[int, int, int]] = {
    (91, 109, 91, 2): (-90, -126, -72),  # FSL and SPM.
    (182, 218, 182, 1): (-91, -126, -72),
    (181, 217, 181, 1): (-90, -126, -72),
    (121, 145, 121, 1.5): (-90, -126, -72),
    (61, 73, 61, 3): (-90, -126, -72),
    (79, 95, 68, 2): (-78, -112, -50),  # SPM's bounding boxes.
    (79, 95, 69, 2): (-78, -112, -50),
    (79, 95, 79, 2): (-78, -112, -70),
    (193, 229, 193, 1): (-96, -132, -78),  # ICBM 2009.
    (197, 233, 189, 1): (-98, -134, -72),
}


def placed(image: Image) -> tuple[Volume, list[str]]:
    """The image in MNI space, and any warnings.

    Readers put the origin at the centre of a grid that records none, as an Analyze file often does.
    So a centred grid of a known size is moved to its usual place.
    """
    volume, flags = image.volume, list(image.warnings)
    linear, corner = volume.affine[:3, :3], volume.affine[:3, 3]
    centre = linear @ (torch.tensor(volume.shape).double() - 1) / 2 + corner
    if (centre.abs() > 0.51 * linear.diagonal()).any():
        return volume, flags
    known = KNOWN_GRIDS.get((*volume.shape, volume.spacing_mm[0]))
    if known is not None and torch.allclose(linear, linear[0, 0] * torch.eye(3).double()):
        affine = volume.affine.clone()
        affine[:3, 3] = torch.tensor(known)
        size = " x ".join(map(str, volume.shape))
        flags.append(f"{image.name} records no origin. That of the usual {size} grid was taken.")
        return Volume(volume.data, affine), flags
    if UNPLACED.format(image.name) in flags:
        raise InputError(
            f"{image.name} records no origin, so its place in MNI space is unknown. Save it as "
            "NIfTI with the affine of its template."
        )
    return volume, flags
