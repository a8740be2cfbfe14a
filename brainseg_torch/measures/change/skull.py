"""The scale between two visits, from the outside of the skull (as in SIENA).

A scanner's gradient calibration drifts, while an adult's skull keeps its size. Bone is dark in
every contrast. So along a ray that leaves the brain, the steepest rise in intensity is the skull's
outer surface. The brain's surface and the skin can move, but intensity falls there, so they are not
mistaken for it.
"""

import torch
from torch import Tensor

from brainseg_torch.core.filters import along_axes
from brainseg_torch.core.morphology import erode
from brainseg_torch.core.regression import regress
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.change.halfway import Halfway, Pair
from brainseg_torch.preprocess.registration import blurred, with_gradient, world_gradient

MARGIN_MM = 18  # Around the brain's mask, to hold every ray.
STEP_MM, NEAREST_MM, FARTHEST_MM, REACH_MM = 0.5, 4.5, 13.0, 2.5
FINE_MM = 1.2
RAY_MM = 3  # Between rays.
LEAST_RISE = 0.03  # The least slope of an edge, as a fraction of the brain's mean per mm.
LEAST_FRACTION = 0.25  # If a smaller fraction of the rays meets bone, there is no skull.
SMOOTH_MM, ROUNDS = 0.7, 2
GROWN_UP_YEARS, MOST_DRIFT = 18, 0.025  # The second is a share of the volume.


def _robust_fit(design: Tensor, target: Tensor) -> Tensor:
    weight = torch.ones_like(target)
    for _ in range(5):
        fit = regress(design, target[None], weight)[0]
        error = target - fit @ design
        weight = 1 / (1 + (error / (4 * error.abs().median() + 1e-6)) ** 2) ** 2
    return fit


def _rays(halfway: Halfway, masks: Pair) -> tuple[Tensor, Tensor]:
    """Points (3, N) on the visits' mean mask, and their outward normals."""
    grid = halfway.grid(RAY_MM, MARGIN_MM)
    first, later = (halfway.read(mask, n, grid.points_mm()) for n, mask in enumerate(masks))
    brain = blurred(grid.with_data((first + later) / 2), 4)
    inside = brain.data[0] > 0.5
    border = inside & ~erode(inside)
    slope = world_gradient(brain)[0][:, border]
    steepness = slope.norm(dim=0) + 1e-6
    depth = ((brain.data[0, border] - 0.5) / steepness).clamp_max(3)
    return grid.points_mm()[:, border] - depth * slope / steepness, -slope / steepness


def _finer(image: Volume) -> Volume:
    """Upsample coarse axes with a Lanczos kernel. Linear interpolation snaps edges to the grid."""
    matrices = []
    for size, mm in zip(image.shape, image.spacing_mm, strict=True):
        new = round(size * mm / FINE_MM) if mm > FINE_MM else size
        distance = (torch.arange(new)[:, None] + 0.5) * size / new - 0.5 - torch.arange(size)
        weights = distance.sinc() * (distance / 3).sinc() * (distance.abs() < 3)
        matrices.append(weights / weights.sum(1, keepdim=True))
    return image.with_data(along_axes(image.data, matrices))


def _with_derivatives(image: Volume) -> Volume:
    """The image, its gradient, and its second derivative along each axis."""
    values = image.data[0]
    bends = [
        (values.roll(1, axis) + values.roll(-1, axis) - 2 * values) / mm**2
        for axis, mm in enumerate(image.spacing_mm)
    ]
    return image.with_data(torch.cat([with_gradient(image).data, torch.stack(bends)]))


def _equally_sharp(halfway: Halfway, heads: Pair, masks: Pair) -> list[Volume]:
    """Match the images' blur, as estimated in the brain. Blur shifts the edge of a thin layer."""
    images = [_with_derivatives(blurred(_finer(head), 1)) for head in heads]
    points = halfway.grid(3).points_mm().flatten(1)
    inside = halfway.read(masks[0], 0, points) * halfway.read(masks[1], 1, points)
    points = points[:, inside[0] > 0.9]
    first, later = (halfway.read(image, n, points) for n, image in enumerate(images))
    level, slope, bends = ((first + later) / 2).split([1, 3, 3])
    motion = (slope[:, None] * points / 50).flatten(0, 1)
    design = torch.cat([bends, level, torch.ones_like(level), slope, motion])
    blur = _robust_fit(design, later[0] - first[0])[:3]
    return [
        image.with_data(image.data[:1] + (0.5 - n) * torch.tensordot(blur, image.data[4:], 1))
        for n, image in enumerate(images)
    ]


def _peak(rise: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's (N, D) maximum among the allowed steps, interpolated, and whether it is a peak."""
    index = rise.masked_fill(~allowed, -torch.inf).argmax(1, keepdim=True)
    below, top, above = (rise.gather(1, index + step)[:, 0] for step in (-1, 0, 1))
    offset = (above - below) / (2 * (2 * top - below - above)).clamp_min(1e-9)
    is_peak = (top > LEAST_RISE) & (top >= below) & (top >= above)
    return index[:, 0] + offset.clamp(-1, 1), is_peak


def _edges(
    halfway: Halfway, images: list[Volume], starts: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The skull's points (3, N), how far out each has moved, and whether both visits show it."""
    depths = torch.arange(-1, MARGIN_MM, STEP_MM).to(starts)
    points = starts[..., None] + normals[..., None] * depths
    profiles = torch.cat([halfway.read(image, n, points) for n, image in enumerate(images)])
    rises = torch.gradient(profiles, spacing=STEP_MM, dim=2)[0]
    rises = rises @ (-0.5 * ((depths[:, None] - depths) / SMOOTH_MM) ** 2).softmax(0)
    middle, found = _peak(rises.mean(0), (depths >= NEAREST_MM) & (depths <= FARTHEST_MM))
    depth = depths[0] + STEP_MM * middle
    near = (depths - depth[:, None]).abs() <= REACH_MM
    (first, in_first), (later, in_later) = (_peak(rise, near) for rise in rises)
    return starts + normals * depth, STEP_MM * (later - first), found & in_first & in_later


def _strain(points: Tensor, normals: Tensor, moved: Tensor) -> Tensor:
    """The symmetric part (3, 3) of the affine motion that best explains the edges' movement."""
    design = torch.cat([(normals[:, None] * points).flatten(0, 1), normals])
    linear = _robust_fit(design, moved)[:9].view(3, 3)
    return (linear + linear.T) / 2


def has_grown(sizes: tuple[float, float], age_years: float | None) -> bool:
    """Whether the skull itself has changed: in a child, or else by more than a scanner drifts."""
    if age_years is not None:
        return age_years < GROWN_UP_YEARS
    return abs(sizes[1] - sizes[0]) > MOST_DRIFT


def skull_sizes(halfway: Halfway, heads: Pair, masks: Pair) -> tuple[float, float] | None:
    """Each skull's volume relative to their mean. None unless both visits show a skull.

    The `heads` have a mean of 1 within their brains' `masks`.
    """
    starts, normals = _rays(halfway, masks)
    images = _equally_sharp(halfway, heads, masks)
    for _ in range(ROUNDS):
        points, moved, found = _edges(halfway, images, starts, normals)
        if not found.sum() > LEAST_FRACTION * len(found):
            return None
        half = torch.eye(4).to(moved)
        half[:3, :3] += _strain(points[:, found], normals[:, found], moved[found]) / 2
        halfway = Halfway(halfway.to_visits @ torch.stack([half.inverse(), half]))
    return halfway.scales()
