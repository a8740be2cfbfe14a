"""The small deformation between two visits, found in their halfway space.

A halfway point x lies at x - u / 2 in the first visit and at x + u / 2 in the second. Every step is
antisymmetric in the two images, so swapping them negates u: the registration is inverse-consistent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur, neighbour_mean, resize
from brainseg_torch.core.regression import regress
from brainseg_torch.core.threads import threads_for
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.change.halfway import Halfway
from brainseg_torch.preprocess.matching import Verdict
from brainseg_torch.preprocess.registration import blurred, jacobian_determinant, world_gradient

IMAGE_MM, BIAS_MM = 1.5, 12.0  # The deformation has voxels twice the size of the images'.
BLUR_MM = 0.8
# In squared voxels. Blurring, resampling and central differences give 0.86. The segmentation and
# the membrane give the rest, which was set on a simulated atrophy.
GRID_VARIANCE = 1.8
ROUNDS, SOLVER_STEPS = 6, 40
STIFFNESS = 0.02  # The weight of the membrane energy, relative to the mean squared image gradient.
FLATTEST = 0.05  # In the same unit. It damps the residual shift where an edge is weaker than this.
SOLID_SPREAD = 0.3  # The intensity range of GM and WM around the brain's mean. CSF lies outside it.
ODD_SPREADS = 4  # In robust SDs. A larger difference is an outlier, such as a new lesion.


@dataclass(frozen=True)
class Flow:
    """Two visits in register.

    Attributes:
        halfway: Their linear alignment.
        shift: The displacement field u, (3, ...) in millimetres.
        mean: Their mean image.
        likeness: The correlation of the two images before they were deformed.
        rest: On the images' finer grid, each edge's residual displacement beyond the smooth
            `shift`.
        match: Whether the two scans show the same head.
        skull: The skull's volume at each visit, relative to their mean. None without a skull.
        has_grown: Whether the skull's change is growth. If not, it is the scanner's drift.
    """

    halfway: Halfway
    shift: Volume
    mean: Volume
    likeness: float
    rest: Volume
    match: Verdict = "same"
    skull: tuple[float, float] | None = None
    has_grown: bool = False

    @property
    def drift(self) -> tuple[float, float]:
        """The volume by which each visit's scanner has scaled the head."""
        return (1, 1) if self.skull is None or self.has_grown else self.skull

    def read(self, volume: Volume, visit: int, grid: Volume) -> Tensor:
        """A visit's maps on a halfway grid."""
        points = grid.points_mm().add_(self.shift.onto(grid).data, alpha=visit - 0.5)
        return self.halfway.read(volume, visit, points)

    def volumes(self) -> tuple[Tensor, Tensor]:
        """The Jacobian determinant from `mean` to each visit, corrected for scanner drift."""
        grid = self.mean
        shift, points = self.shift.onto(grid).data + self.rest.data, grid.points_mm()
        first, second = (
            jacobian_determinant(grid.with_data(points + side * shift)) * (scale / drift)
            for side, scale, drift in zip(
                (-0.5, 0.5), self.halfway.scales(), self.drift, strict=True
            )
        )
        return _sharpened(first), _sharpened(second)


def _sharpened(sizes: Tensor) -> Tensor:
    """Undo the blur that a structure's map and the Jacobian get on the images' grid.

    Atrophy shrinks a gyrus and widens the sulcus beside it. Blurred, the two partly cancel.
    """
    return _add_membrane(sizes[None].clone(), sizes[None], GRID_VARIANCE / 2)[0]


def _add_membrane(total: Tensor, shift: Tensor, weight: float) -> Tensor:
    """Add the weighted gradient of half the summed squared differences between neighbours."""
    for axis in (1, 2, 3):
        step, length = shift.diff(dim=axis), shift.shape[axis] - 1
        total.narrow(axis, 0, length).sub_(step, alpha=weight)
        total.narrow(axis, 1, length).add_(step, alpha=weight)
    return total


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten() @ second.flatten()


def _solve(
    apply: Callable[[Tensor], Tensor], wanted: Tensor, scale: Tensor, start: Tensor
) -> Tensor:
    """Conjugate gradients, with the diagonal `scale` as the preconditioner."""
    solution, residual = start, wanted - apply(start)
    direction = residual / scale
    size = _inner(residual, direction)
    for _ in range(SOLVER_STEPS):
        applied = apply(direction)
        length = size / (_inner(direction, applied) + 1e-30)
        solution, residual = solution.addcmul(direction, length), residual.addcmul(applied, -length)
        scaled = residual / scale
        before, size = size, _inner(residual, scaled)
        direction = scaled.addcmul(direction, size / (before + 1e-30))
    return solution


def unexplained(difference: Tensor, mean: Volume, weight: Tensor) -> Tensor:
    """A difference image, minus what contrast, differential bias and blur explain.

    Contrast and bias are fitted away from edges, where a moving boundary would mimic them. If one
    image is blurrier, its thin sulci fill in, which would look like growth. So the difference in
    blur is fitted too, away from CSF.
    """
    level, slope = mean.data[0], gaussian_blur(world_gradient(mean)[0].square().sum(0), (1,) * 3)
    flat = weight / (1 + slope / (0.3 * slope[weight > 0.5].median() + 1e-12)) ** 2
    shape = [max(size // 4, 1) for size in level.shape]
    sigma = [BIAS_MM / (4 * mm) for mm in mean.spacing_mm]
    design = torch.stack([torch.ones_like(level), level])
    bending = torch.stack(
        [level.roll(1, axis) + level.roll(-1, axis) - 2 * level for axis in range(3)]
    )
    solid = weight * (-neighbour_mean((level - 1.1).square()) / SOLID_SPREAD**2).exp()
    some = (slice(None), *[slice(None, None, 2)] * 3)
    for _ in range(2):
        blur = regress(bending[some], difference[None][some], solid[some[1:]])
        difference = difference - torch.tensordot(blur[0], bending, 1)
        curve = regress(design[some], difference[None][some], flat[some[1:]])
        difference = difference - torch.tensordot(curve[0], design, 1)
        sums = resize(torch.stack([flat * level * difference, flat * level.square()]), shape)
        sums = gaussian_blur(sums, sigma)
        difference = difference - level * resize(sums[0] / (sums[1] + 1e-4), level.shape)
    return difference


def _improved(flow: Flow, brains: list[Volume]) -> Flow:
    """One Gauss-Newton step."""
    grid, cells = flow.mean, flow.shift.shape
    (first, counts), (second, also) = (flow.read(b, visit, grid) for visit, b in enumerate(brains))
    mean, weight = grid.with_data((first + second)[None] / 2), (4 * counts * also - 3).clamp(0, 1)
    error, slope = unexplained(first - second, mean, weight), world_gradient(mean)[0]
    inside = weight > 0.5
    likeness = flow.likeness or float(
        torch.corrcoef(torch.stack([first[inside], second[inside]]))[0, 1]
    )
    steepness = slope.square().sum(0)
    # On an edge, half a millimetre of movement is no outlier.
    usual = (1.48 * error[inside].abs().median() * ODD_SPREADS) ** 2 + steepness + 1e-12
    weighted = slope * (weight / (1 + error.square() / usual) / steepness[inside].mean())
    tensor = torch.stack([resize(row * slope, cells) for row in weighted])
    wanted = resize(weighted * error, cells) + (tensor * flow.shift.data).sum(1)

    def apply(shift: Tensor) -> Tensor:
        x, y, z = tensor  # It is symmetric.
        pulled = (x * shift[0]).addcmul_(y, shift[1]).addcmul_(z, shift[2])
        return _add_membrane(pulled, shift, STIFFNESS)

    scale = tensor.diagonal().movedim(3, 0) + 6 * STIFFNESS
    with threads_for(scale[0]):
        shift = _solve(apply, wanted, scale.contiguous(), flow.shift.data)
    left = error - (slope * resize(shift - flow.shift.data, grid.shape)).sum(0)
    rest = weighted * left / (steepness / steepness[inside].mean() + FLATTEST)
    return Flow(flow.halfway, flow.shift.with_data(shift), mean, likeness, grid.with_data(rest))


def find_flow(halfway: Halfway, brains: tuple[Volume, Volume]) -> Flow:
    """Register two visits. Each of `brains` holds the corrected image, and the mask to use."""
    # Blurring first keeps the two interpolations from blurring unequally.
    smooth = [blurred(brain, BLUR_MM) for brain in brains]
    image_mm = max(IMAGE_MM, *(min(brain.spacing_mm) for brain in brains))
    cells = halfway.grid(2 * image_mm)
    still, grid = cells.with_data(torch.zeros_like(cells.points_mm())), halfway.grid(image_mm)
    flow = Flow(halfway, still, grid, 0, still)
    for _ in range(ROUNDS):
        flow = _improved(flow, smooth)
    return flow
