"""Linear and non-rigid registration of maps with matching channels, by least squares."""

import torch
from torch import Tensor

from brainseg_torch.core.devices import solve
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.threads import threads_for
from brainseg_torch.core.volume import Volume, cross, transform


def blurred(volume: Volume, sigma_mm: float) -> Volume:
    return volume.with_data(gaussian_blur(volume.data, [sigma_mm / mm for mm in volume.spacing_mm]))


def _steps(data: Tensor) -> Tensor:
    """(C, 3, X, Y, Z) twice `torch.gradient`, in a third of its passes over memory."""
    steps = data.new_empty(len(data), 3, *data.shape[1:])
    for axis in range(3):
        values, into = data.movedim(1 + axis, 0), steps[:, axis].movedim(1 + axis, 0)
        into[1:-1].copy_(values[2:]).sub_(values[:-2])
        into[0], into[-1] = 2 * (values[1] - values[0]), 2 * (values[-1] - values[-2])
    return steps


def world_gradient(volume: Volume) -> Tensor:
    """Derivatives (C, 3, X, Y, Z) along the world's axes, per millimetre."""
    steps = _steps(volume.data)
    to_world = (volume.affine[:3, :3].inverse().T / 2).to(steps).expand(len(steps), 3, 3)
    return torch.bmm(to_world, steps.flatten(2)).view_as(steps)


def with_gradient(volume: Volume) -> Volume:
    """The C maps followed by their 3 C derivatives, so that one look-up reads both."""
    return volume.with_data(torch.cat([volume.data, world_gradient(volume).flatten(0, 1)]))


def centroid(volume: Volume, weight: Tensor) -> Tensor:
    return (volume.points_mm() * weight).sum((1, 2, 3)) / (weight.sum() + 1e-6)


def translation(offset_mm: Tensor) -> Tensor:
    eye = torch.eye(4, dtype=offset_mm.dtype, device=offset_mm.device)
    return eye + torch.nn.functional.pad(offset_mm[:, None], (3, 0, 0, 1))


def linear_step(points: Tensor, slope: Tensor, error: Tensor, *, rigid: bool) -> Tensor:
    """The Gauss-Newton update (4, 4) that moves points (3, N) so as to cancel `error` (C, N).

    `slope` (C, 3, N) is the derivative of the moving maps at the points.
    """
    centre = points.mean(1)
    arm = (points - centre[:, None]) / 50  # In units of a brain's radius, to balance the terms.
    if rigid:
        turning = torch.linalg.cross(arm[None], slope, dim=1)
    else:
        turning = (slope[:, :, None] * arm).flatten(1, 2)
    jacobian = torch.cat([slope, turning], 1).transpose(0, 1).flatten(1)
    normal = jacobian @ jacobian.T
    damping = torch.eye(len(normal)).to(normal) * (1e-3 * normal.trace() + 1e-9)
    step = solve(normal + damping, jacobian @ error.flatten())
    eye = torch.eye(3, dtype=step.dtype, device=step.device)
    generator = torch.linalg.cross(eye, step[None, 3:]) if rigid else step[3:].view(3, 3)
    # The Cayley transform: exactly a rotation for a skew generator.
    linear = solve(eye - generator / 100, eye + generator / 100)
    moved = torch.cat([linear, (centre + step[:3] - linear @ centre)[:, None]], 1)
    return torch.cat([moved, translation(centre)[3:]])


def register_linear(fixed: Volume, moving: Volume, *, rigid: bool = False) -> Tensor:
    """The affine (4, 4) from `fixed`'s world to `moving`'s. Channel 0 is the background.

    It starts from the two centres of mass, so neither origin matters.
    """
    matrix = translation(centroid(moving, 1 - moving.data[0]) - centroid(fixed, 1 - fixed.data[0]))
    for spacing_mm, steps, only_rigid in ((10, 8, True), (10, 6, rigid), (6, 5, rigid)):
        target = blurred(fixed.resampled(spacing_mm), spacing_mm / 3)
        source = with_gradient(blurred(moving.resampled(spacing_mm), spacing_mm / 3))
        points, wanted = target.points_mm().flatten(1), target.data.flatten(1)
        with threads_for(wanted):
            for _ in range(steps):
                moved = transform(matrix, points)
                found, slope = source.sample(moved).split([len(wanted), 3 * len(wanted)])
                slope = slope.unflatten(0, (-1, 3))
                matrix = linear_step(moved, slope, wanted - found, rigid=only_rigid) @ matrix
    return matrix


def register_nonrigid(
    fixed: Volume, moving: Volume, matrix: Tensor, *, smoothness_mm: float, iterations: int
) -> Tensor:
    """Where (3, X, Y, Z) each voxel of `fixed` lies in `moving`, by compositive demons.

    The warp is a composition of smooth steps, each too short to fold.
    """
    fixed, moving = blurred(fixed, 1.5), blurred(moving, 1.5)
    points, limit_mm = fixed.points_mm(), smoothness_mm / 2
    shift = fixed.with_data(torch.zeros_like(points))
    for _ in range(iterations):
        warped = fixed.with_data(moving.sample(transform(matrix, points + shift.data)))
        error, slope = fixed.data - warped.data, world_gradient(warped)
        scale = slope.square().sum((0, 1)) + error.square().sum(0) / (2 * limit_mm) ** 2 + 1e-4
        step = blurred(fixed.with_data((error[:, None] * slope).sum(0) / scale), smoothness_mm).data
        shift = blurred(fixed.with_data(step + shift.sample(points + step)), smoothness_mm / 3)
    return transform(matrix, points + shift.data)


def jacobian_determinant(position: Volume) -> Tensor:
    """The local change of volume (X, Y, Z) of a map of positions. It is negative at a fold."""
    x, y, z = _steps(position.data)
    terms = cross(y, z)
    total = (x[0] * terms[0]).addcmul_(x[1], terms[1]).addcmul_(x[2], terms[2])
    return total / (8 * float(position.affine.det()))
