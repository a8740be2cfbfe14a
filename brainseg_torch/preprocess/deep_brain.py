"""Test-time augmentation of the deep brain: predict it again in the atlas's pose, and mirrored."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.prior_network import Prediction, View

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


@dataclass(frozen=True)
class DeepBrain:
    """A corrected image with its brain's mask, its anatomy so far, and its affine to the atlas."""

    image: Volume
    mask: Tensor
    anatomy: Tensor
    to_atlas: Tensor

    def views(self) -> list[View]:
        """For the network: the deep brain in the atlas's pose, and its mirror image."""
        image, pose = self.image, _pose(self.to_atlas)
        brain = image.with_data(self.mask[None].to(image.data)).resampled(WHOLE_MM)
        crop, whole = _grid(image.data, SHAPE, 1), _grid(image.data, WHOLE_SHAPE, WHOLE_MM)
        seen = image.sample(transform(pose, crop.points_mm()), pad="zeros")
        around = brain.sample(transform(pose, whole.points_mm()), pad="zeros")
        pairs = (seen, around), (seen.flip(1), around.flip(1))
        return [View(crop.with_data(a), whole.with_data(b), image.spacing_mm) for a, b in pairs]

    def refined(self, predictions: Sequence[Prediction]) -> Tensor:
        """The anatomy in finer voxels: in the deep brain, its mean with those of the `views`."""
        plain, mirrored = (each.anatomy.data[:LEFT] for each in predictions)
        again = _grid(plain, SHAPE, 1).with_data((plain + mirrored.flip(1)) / 2)
        result = self.image.resampled(RESULT_MM)
        points = transform(_pose(self.to_atlas).inverse(), result.points_mm())
        half_mm = torch.tensor(SHAPE).to(points)[:, None, None, None] / 2
        weight = 2 / 3 * ((half_mm - 4 - points.abs()) / FADE_MM).clamp(0, 1).prod(0)
        anatomy = resize(self.anatomy, result.shape).clone()
        if (weight > 0).any():
            box = bounding_box(weight > 0)
            before = anatomy[:LEFT, *box].clone()
            anatomy[:LEFT, *box] = before.lerp(again.sample(points[:, *box]), weight[box])
        return anatomy
