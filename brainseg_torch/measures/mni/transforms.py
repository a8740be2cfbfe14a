"""The warp as ANTs takes it. Transforms pull: `to_mni` lies on the template, and points away."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.rounding import to_steps
from brainseg_torch.core.surround import near_brain
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.itk import encode_transform
from brainseg_torch.preprocess.diffeomorphic import Warp

# Rounded displacements compress well. Away from the brain nothing was matched.
STEPS_PER_MM, FAR_STEPS_PER_MM = 128, 16
COARSE_MM = 2.0
AROUND_BOX = (7, 7, 7, 7, 1, 13)  # The voxels that take the warp's grid to the template's edges.


def _field(grid: Volume, coarse: Volume, matrix: Tensor, brain: Volume) -> Volume:
    """The displacement on a grid from x to `matrix` x + `coarse`(x). The affine part is exact."""
    shift = coarse.onto(grid).data.add_(
        transform(matrix - torch.eye(4).to(matrix), grid.points_mm())
    )
    steps = torch.where(near_brain(brain, grid), float(STEPS_PER_MM), float(FAR_STEPS_PER_MM))
    for component in shift:
        component.copy_(to_steps(component, steps))
    return grid.with_data(shift)


def field_to_standard(warp: Warp, standard: Volume, brain: Volume) -> Volume:
    """On the template's grid. `brain` is its mask."""
    ahead = warp.ahead.with_data(torch.tensordot(warp.matrix[:3, :3], warp.ahead.data, 1))
    return _field(standard, ahead, warp.matrix, brain)


def field_from_standard(warp: Warp, scan: Volume, brain: Volume) -> Volume:
    """On the scan's grid, or at 1 mm if that is finer. `brain` is its mask."""
    sizes = zip(scan.shape, scan.spacing_mm, strict=True)
    shape = [size if mm > 0.8 else round(size * mm) for size, mm in sizes]
    grid, inverse = scan.with_data(scan.data.new_empty(0, *shape)), warp.matrix.inverse()
    coarse = grid.resampled(COARSE_MM)
    back = coarse.with_data(warp.back.sample(transform(inverse, coarse.points_mm())))
    return _field(grid, back, inverse, brain)


def _continued(field: Volume) -> Volume:
    """Beyond its grid ITK does not continue a field, as we do, but takes it for zero."""
    shift = torch.eye(4, dtype=torch.float64)
    shift[:3, 3] = -torch.tensor(AROUND_BOX[::2])
    widths = (*AROUND_BOX[4:], *AROUND_BOX[2:4], *AROUND_BOX[:2])
    data = functional.pad(field.data.cpu(), widths, mode="replicate")
    return Volume(to_steps(data, STEPS_PER_MM), field.affine @ shift)


def _composite(*steps: Tensor | Volume) -> bytes:
    return encode_transform([s if isinstance(s, Tensor) else _continued(s) for s in steps])


def composites(warp: Warp) -> dict[str, Callable[[], bytes]]:
    """Both ways as an affine with a field, as `antsRegistration` writes them."""
    return {
        "to_mni": partial(_composite, warp.ahead, warp.matrix),
        "from_mni": partial(_composite, warp.matrix.inverse(), warp.back),
    }
