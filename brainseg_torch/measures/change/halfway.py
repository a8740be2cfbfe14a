"""The space halfway between two visits, in which both are treated alike."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.devices import in_float64
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import (
    blurred,
    centroid,
    linear_step,
    register_linear,
    translation,
    with_gradient,
)

Pair = tuple[Volume, Volume]  # Of the first visit, and of the later one.
EXTENT_MM = (168, 204, 180)


def square_root(matrix: Tensor) -> Tensor:
    """The square root of an affine (4, 4), by the Denman-Beavers iteration."""
    root = in_float64(matrix)
    inverse = torch.eye(4).to(root)
    for _ in range(12):
        root, inverse = (root + inverse.inverse()) / 2, (inverse + root.inverse()) / 2
    return root.to(matrix)


@dataclass(frozen=True)
class Halfway:
    """`to_visits` (2, 4, 4) map the halfway space, centred on the brain, to each visit's world."""

    to_visits: Tensor

    def grid(self, spacing_mm: float, margin_mm: float = 0) -> Volume:
        extent = [mm + 2 * margin_mm for mm in EXTENT_MM]
        shape = [round(mm / spacing_mm) for mm in extent]
        one_voxel = torch.diag(torch.tensor([*extent, 1], dtype=torch.float64))
        return Volume(torch.empty(0, 1, 1, 1), one_voxel).with_data(
            self.to_visits.new_empty(0, *shape)
        )

    def scales(self) -> tuple[float, float]:
        """The volume scale factor from the halfway space to each visit."""
        first, later = self.to_visits.cpu().double().det().tolist()
        return first, later

    def read(self, volume: Volume, visit: int, points_mm: Tensor) -> Tensor:
        """A visit's maps at halfway points (3, ...), and zeros outside its box."""
        return volume.sample(transform(self.to_visits[visit], points_mm), pad="zeros")


def _split(matrix: Tensor, centres: Tensor) -> Halfway:
    """The halfway space of a transform from the first visit to the second, and their centres."""
    half = square_root(matrix)
    to_visits = torch.stack([half.inverse(), half])
    middle = torch.cat([transform(to_visits[n].inverse(), centres[n, :, None]) for n in (0, 1)], 1)
    return Halfway(to_visits @ translation(middle.mean(1)))


def find_halfway(tissue_priors: Pair, brains: Pair) -> Halfway:
    """Register two visits rigidly: first their tissue priors, and then their corrected images.

    Each of `brains` has two channels: the image with a mean of 1, and the mask to use.
    """
    first, second = (tissue_prior.resampled(4) for tissue_prior in tissue_priors)
    there = register_linear(first, second, rigid=True)
    back = register_linear(second, first, rigid=True).inverse()
    centres = torch.stack([centroid(each, 1 - each.data[0]) for each in (first, second)])
    halfway = _split(there @ square_root(there.inverse() @ back), centres)
    return refined(halfway, brains, rigid=True)


def refined(halfway: Halfway, brains: Pair, *, rigid: bool) -> Halfway:
    """Refine the registration by robust least squares, moving each brain half of the way."""
    smooth = [blurred(brain.resampled(2), 1.5) for brain in brains]
    sources = [
        each.with_data(
            torch.cat([each.data[1:], with_gradient(each.with_data(each.data[:1])).data])
        )
        for each in smooth
    ]
    points = halfway.grid(3).points_mm().flatten(1)
    counts = [halfway.read(each, visit, points)[1] for visit, each in enumerate(smooth)]
    points = points[:, counts[0] * counts[1] > 0.8]
    for _ in range(8):
        a, b = (halfway.read(source, visit, points) for visit, source in enumerate(sources))
        slope = (
            halfway.to_visits[0, :3, :3].T @ a[2:] + halfway.to_visits[1, :3, :3].T @ b[2:]
        ) / 2
        error = a[1] - b[1]
        weight = (1 + (error / (3 * error.abs().median() + 1e-6)) ** 2).rsqrt()
        half = square_root(
            linear_step(points, (slope * weight)[None], (error * weight)[None], rigid=rigid)
        )
        halfway = Halfway(halfway.to_visits @ torch.stack([half.inverse(), half]))
    return halfway
