"""The warp in the formats of ANTs.

As usual for resampling, a transform maps the target's points to the source. So `to_mni` lies on the
template's grid, and points to the scan.
"""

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
STEPS_PER_MM, FAR_STEPS_PER_MM = 64, 4
# The warp's own spacing. ITK interpolates linearly, as we do, so a finer field would say no more.
FIELD_MM = 2.0
AROUND_BOX = (7, 7, 7, 7, 1, 13)  # The voxels that take the warp's grid to the template's edges.


def _continued(field: Volume, widths: tuple[int, ...]) -> Volume:
    """Pad a field with its edge values, because ITK takes it to be zero outside its grid."""
    shift = torch.eye(4, dtype=torch.float64)
    shift[:3, 3] = -torch.tensor(widths[::2])
    data = functional.pad(field.data, (*widths[4:], *widths[2:4], *widths[:2]), mode="replicate")
    return Volume(data, field.affine @ shift)


def _with_affine(field: Volume, matrix: Tensor, brain: Volume) -> Volume:
    """The displacement from x to `matrix` x + `field`(x), rounded."""
    shift = field.data + transform(matrix - torch.eye(4).to(matrix), field.points_mm())
    steps = torch.where(near_brain(brain, field), float(STEPS_PER_MM), float(FAR_STEPS_PER_MM))
    return field.with_data(to_steps(shift, steps))


def field_to_standard(warp: Warp, brain: Volume) -> Volume:
    """Over the template's field of view. `brain` is its mask."""
    ahead = warp.ahead.with_data(torch.tensordot(warp.matrix[:3, :3], warp.ahead.data, 1))
    return _with_affine(_continued(ahead, AROUND_BOX), warp.matrix, brain)


def field_from_standard(warp: Warp, scan: Volume, brain: Volume) -> Volume:
    """Over the scan's field of view, and a voxel beyond. `brain` is its mask."""
    grid, inverse = scan.with_data(scan.data[:0]).resampled(FIELD_MM), warp.matrix.inverse()
    back = grid.with_data(warp.back.sample(transform(inverse, grid.points_mm())))
    return _with_affine(_continued(back, (1,) * 6), inverse, brain)


def _composite(*steps: Tensor | Volume) -> bytes:
    def stored(field: Volume) -> Volume:
        return _continued(field.with_data(to_steps(field.data.cpu(), STEPS_PER_MM)), AROUND_BOX)

    return encode_transform([step if isinstance(step, Tensor) else stored(step) for step in steps])


def composites(warp: Warp) -> dict[str, Callable[[], bytes]]:
    """Both ways as an affine with a field, as `antsRegistration` writes them."""
    return {
        "to_mni": partial(_composite, warp.ahead, warp.matrix),
        "from_mni": partial(_composite, warp.matrix.inverse(), warp.back),
    }
