"""Second visits with known change, made from a real scan."""

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import blurred, world_gradient


def as_nifti(volume: Volume) -> nib.Nifti1Image:
    return nib.Nifti1Image(volume.data[0].numpy(), volume.affine.numpy())


def rescanned(
    scan: Volume, seed: int, shift_mm: torch.Tensor | float = 0, *, plain: bool = False
) -> Volume:
    """The head moved a little, and unless it is `plain`, with 2% of new noise and a new field."""
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    points, motion = scan.points_mm(), torch.eye(4)
    motion[:3, :3] = torch.from_numpy(Rotation.from_rotvec(rng.normal(0, 0.04, 3)).as_matrix())
    middle = points.mean((1, 2, 3))
    motion[:3, 3] = middle - motion[:3, :3] @ middle + torch.from_numpy(rng.normal(0, 2, 3))
    points = transform(motion, points)
    if isinstance(shift_mm, torch.Tensor):
        points += scan.with_data(shift_mm).sample(points)
    image = scan.sample(points, pad="zeros")
    if plain:
        return scan.with_data(image)
    field = resize(0.06 * torch.randn(3, 3, 3, generator=generator), scan.shape).exp()
    noise = (
        0.02 * image[image > image.mean()].mean() * torch.randn(image.shape, generator=generator)
    )
    return scan.with_data((image * field + noise).abs() * (image > 0))


def scaling(scan: Volume, factor: float) -> torch.Tensor:
    """The shift that enlarges a scan about its middle."""
    points = scan.points_mm()
    return (points - points.mean((1, 2, 3), keepdim=True)) * (1 / factor - 1)


def atrophy(brain: Volume, percent: float, reach_mm: float = 3) -> tuple[torch.Tensor, float]:
    """A shift that draws the brain's borders inwards, and the true change in percent.

    It fades within a few millimetres, since a skull that moved too would be taken for drift.
    """
    coarse = brain.resampled(2)
    outward = -world_gradient(blurred(coarse, reach_mm))[0]
    outward = resize(gaussian_blur(outward, (0.5,) * 3), brain.shape)
    outward *= (20 * blurred(brain, 2).data).clamp_max(1)

    def change(scale: float) -> float:
        moved = brain.sample(brain.points_mm() + scale * outward)
        return 100 * float(moved.double().sum() / brain.data.double().sum() - 1)

    scale = -percent / change(1.0)
    scale *= -percent / change(scale)
    return scale * outward, change(scale)


def synthetic_balls(
    region: torch.Tensor, radii_mm: torch.Tensor, seed: int
) -> tuple[torch.Tensor, list[torch.Tensor]]:
    """The fraction of each 1 mm voxel that balls fill, which lie apart and well inside a region."""
    generator, fraction, centres = (
        torch.Generator().manual_seed(seed),
        torch.zeros(region.shape),
        [],
    )
    depth = torch.from_numpy(ndimage.distance_transform_edt(region))
    for radius in sorted(radii_mm.tolist(), reverse=True):
        if len(room := (depth > radius + 0.5).nonzero()):
            centres.append(room[torch.randint(len(room), (), generator=generator)])
            x, y, z = (
                (torch.arange(n) - c) ** 2.0 for n, c in zip(region.shape, centres[-1], strict=True)
            )
            distance = (x[:, None, None] + y[:, None] + z).sqrt()
            fraction, depth = (
                fraction.maximum((radius + 0.5 - distance).clamp(0, 1)),
                depth.minimum(distance - radius - 3),
            )
    return fraction, centres
