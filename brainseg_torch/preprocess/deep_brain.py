"""Test-time augmentation of the deep brain: predict it again in the atlas's pose, and mirrored."""

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.prior_network import PriorNetwork

CENTRE_MM, SHAPE = (0.0, 8.0, -8.0), (112, 112, 96)  # In the atlas, and in voxels of 1 mm.
WHOLE_SHAPE, WHOLE_MM = (36, 40, 36), 6.0
RESULT_MM = 1.5
FADE_MM = 12  # The network is least sure at the edges of what it sees.


def _grid(like: Tensor, shape: tuple[int, ...], mm: float) -> Volume:
    """An empty grid around the origin."""
    affine = torch.diag(torch.tensor([mm, mm, mm, 1], dtype=torch.float64))
    affine[:3, 3] = -mm * (torch.tensor(shape) - 1) / 2
    return Volume(like.new_empty(0, *shape), affine)


def _pose(to_atlas: Tensor) -> Tensor:
    """The rigid transform (4, 4) from the crop's world into the scan's."""
    from_atlas = to_atlas.detach().cpu().double().inverse()
    left, _, right = torch.linalg.svd(from_atlas[:3, :3])
    pose = torch.eye(4, dtype=torch.float64)
    pose[:3, :3] = left @ right
    pose[:3, 3] = from_atlas[:3] @ torch.tensor([*CENTRE_MM, 1], dtype=torch.float64)
    return pose


def refined_anatomy(
    network: PriorNetwork, image: Volume, mask: Tensor, anatomy: Tensor, to_atlas: Tensor
) -> Tensor:
    """A corrected image's anatomy in finer voxels: in the deep brain, a mean of three passes."""
    first = image.data
    brain = image.with_data(mask[None].to(first)).resampled(WHOLE_MM)
    pose, crop = _pose(to_atlas), _grid(first, SHAPE, 1)
    whole = _grid(first, WHOLE_SHAPE, WHOLE_MM)
    seen = image.sample(transform(pose, crop.points_mm()), pad="zeros")
    around = brain.sample(transform(pose, whole.points_mm()), pad="zeros")

    def predict(flipped: tuple[int, ...]) -> Tensor:
        views = crop.with_data(seen.flip(flipped)), whole.with_data(around.flip(flipped))
        return network(*views, image.spacing_mm).anatomy.data[:LEFT].flip(flipped)

    again = crop.with_data((predict(()) + predict((1,))) / 2)
    result = image.resampled(RESULT_MM)
    points = transform(pose.inverse(), result.points_mm())
    half_mm = torch.tensor(SHAPE).to(points)[:, None, None, None] / 2
    weight = 2 / 3 * ((half_mm - 4 - points.abs()) / FADE_MM).clamp(0, 1).prod(0)
    anatomy = resize(anatomy, result.shape).clone()
    if (weight > 0).any():
        box = bounding_box(weight > 0)
        before = anatomy[:LEFT, *box].clone()
        anatomy[:LEFT, *box] = before.lerp(again.sample(points[:, *box]), weight[box])
    return anatomy
