"""A probabilistic atlas, and its alignment to a tissue prior."""

from dataclasses import dataclass

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.filters import resize
from brainseg_torch.core.threads import threads_for
from brainseg_torch.core.tissues import PRIOR_CLASSES
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import (
    jacobian_determinant,
    register_linear,
    register_nonrigid,
)

EXTENT_MM = (168, 204, 180)
TEMPLATE_SHAPE, ATLAS_SHAPE = (42, 51, 45), (56, 68, 60)  # At 4 mm and at 3 mm.


def in_atlas_space(data: Tensor) -> Volume:
    """Maps (C, X, Y, Z) over the atlas's field of view, whose origin is its middle."""
    one_voxel = torch.diag(torch.tensor([*EXTENT_MM, 1], dtype=torch.float64))
    return Volume(torch.empty(0, 1, 1, 1), one_voxel).with_data(data)


class Registration(nn.Module):
    """Affine, and optionally non-rigid, alignment of a template to a tissue prior."""

    def __init__(
        self,
        *,
        nonrigid: bool = False,
        smoothness_mm: PositiveFloat = 6.0,
        iterations: PositiveInt = 20,
    ) -> None:
        super().__init__()
        self.nonrigid, self.smoothness_mm, self.iterations = nonrigid, smoothness_mm, iterations

    def forward(self, tissue_prior: Volume, template: Volume) -> tuple[Tensor, Tensor]:
        """Each voxel's position in the template (3, ...) on a 4 mm grid, and the affine."""
        tissue_prior = tissue_prior.resampled(4)
        matrix = register_linear(tissue_prior, template)
        linear = transform(matrix, tissue_prior.points_mm())
        if not self.nonrigid:
            return linear, matrix
        with threads_for(linear):
            warped = register_nonrigid(
                tissue_prior,
                template,
                matrix,
                smoothness_mm=self.smoothness_mm,
                iterations=self.iterations,
            )
        unfolded = jacobian_determinant(tissue_prior.with_data(warped)).min() > 0
        return torch.where(unfolded, warped, linear), matrix


@dataclass(frozen=True)
class Alignment:
    """An atlas on a scan: its maps and positions, the affine to it, and how well it fits."""

    probabilities: Tensor
    position: Tensor
    matrix: Tensor
    fit: Tensor


class Atlas(nn.Module):
    """A `template` of `PRIOR_CLASSES` to register, and the `probabilities` of a model's classes."""

    template: Tensor
    probabilities: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.register_buffer("template", torch.zeros(len(PRIOR_CLASSES), *TEMPLATE_SHAPE))
        self.register_buffer("probabilities", torch.zeros(1 + classes, *ATLAS_SHAPE))

    def forward(self, tissue_prior: Volume, registration: nn.Module) -> Alignment:
        template = in_atlas_space(self.template)
        position, matrix = registration(tissue_prior, template)
        # The fit is judged on the affine alone: a warp could hide a wrong orientation.
        coarse = tissue_prior.resampled(6)
        expected = template.resampled(6).sample(transform(matrix, coarse.points_mm()))
        # Only GM and WM are compared. Ventricles vary too much between people, and outer CSF
        # between skull-stripping tools.
        fit = nn.functional.cosine_similarity(coarse.data[3:].flatten(1), expected[3:].flatten(1))
        return Alignment(read_atlas(self.probabilities, position), position, matrix, fit.mean())


def read_atlas(probabilities: Tensor, position: Tensor) -> Tensor:
    """Maps in atlas space at a scan's positions (3, ...), on a 3 mm grid."""
    points = resize(position, [size * 4 // 3 for size in position.shape[1:]])
    return in_atlas_space(probabilities).sample(points)
