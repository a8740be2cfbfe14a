"""Patches of skull-stripped brains, synthesised in a random contrast or cut from a real scan."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import avg_pool3d

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.filters import along_axes, gaussian_blur, interpolation_matrix, resize
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.simulation.brains import (
    LEFT_SIDE,
    PART_OF,
    RIGHT_SIDE,
    SHADES,
    SIDES,
    SUBSTANCE,
    BrainMap,
)
from brainseg_torch.simulation.contrasts import draw_substances
from brainseg_torch.simulation.draws import Draws


@dataclass(frozen=True)
class BrainPatch:
    """A cube (X, Y, Z) of a brain.

    Attributes:
        image: Zero outside the mask.
        inside: The mask's fraction of each voxel.
        position_mm: (3, ...) in the atlas, as an imperfect affine gives it.
        fractions: (P, ...) of the parts. They sum to 0 where the truth is unknown.
        sides: (2, ...) the fractions that are known to be left, and right.
    """

    image: Tensor
    inside: Tensor
    position_mm: Tensor
    fractions: Tensor
    sides: Tensor


def _halved(volume: Tensor) -> Tensor:
    return avg_pool3d(volume[None], 2)[0]


class BrainPatches(Draws):
    """Draws patches of `side` voxels from one seeded stream. Each voxel averages eight points."""

    def __call__(
        self, brain: BrainMap, side: int, spacing_mm: float, *, deep: bool, scan: Tensor | None
    ) -> BrainPatch:
        """A patch around the deep grey matter or anywhere, from a real `scan` or synthetic."""
        mirrored = self._chance(0.5)
        flat, position = self._place(brain, side, spacing_mm, deep, mirrored, scan is None)
        codes = brain.codes.flatten().index_select(0, flat.flatten()).int().view_as(flat)
        table = self._varied(synthetic=scan is None)
        kinds = table.index_select(0, (codes // SIDES).flatten()).view_as(codes)
        part = torch.tensor(PART_OF).repeat_interleave(SHADES)[kinds]
        inside, known = part > 0, torch.ones(part.shape)
        if scan is None:
            image, inside = self._synthetic(kinds, inside, spacing_mm)
        else:
            image = scan.flatten().index_select(0, flat.flatten()).view_as(flat)
            inside, known = inside & image.isfinite(), (image.isfinite() | ~inside).float()
            image = self._recoloured(image.nan_to_num())
        image = self._acquired(_halved(image * inside), spacing_mm, real=scan is not None)

        def eighths(values: Tensor) -> Tensor:
            return values.view(side, 2, side, 2, side, 2).permute(1, 3, 5, 0, 2, 4).flatten(0, 2)

        fractions = torch.zeros(len(PARTS), side, side, side)
        fractions.scatter_add_(0, eighths(part), eighths(known) / 8)
        order = (RIGHT_SIDE, LEFT_SIDE) if mirrored else (LEFT_SIDE, RIGHT_SIDE)
        sides = torch.stack([_halved((codes % SIDES == each).float()) for each in order])
        inside = _halved(inside.float())
        return BrainPatch(image * (inside > 0), inside, position, fractions, sides)

    def _place(
        self, brain: BrainMap, side: int, mm: float, deep: bool, mirrored: bool, swell: bool
    ) -> tuple[Tensor, Tensor]:
        """Flat indices of the brain's voxels at twice the patch's resolution, and the position."""
        rng, centres = self.rng, brain.centres[deep]
        left, _, right = torch.linalg.svd(brain.to_atlas[:3, :3])
        turn = Rotation.from_euler("xyz", rng.normal(0, [13, 5, 5]), degrees=True).as_matrix()
        turn = turn * rng.uniform(0.88, 1.14) * rng.uniform(0.94, 1.06, 3)
        turn[0] *= -1 if mirrored else 1
        linear = (left @ right).T @ torch.from_numpy(turn).float()
        knots = side // 2
        axis = (torch.arange(knots) - (knots - 1) / 2) * 2 * mm
        centre = centres[rng.integers(len(centres))] + (3 if deep else 8) * self._noise(3)
        offsets = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"))
        points = torch.tensordot(linear, offsets, 1) + centre[:, None, None, None]
        # Interpolation holds the edge value, so the outermost points are set by extrapolating.
        ends = torch.eye(knots)
        ends = torch.cat([2 * ends[:1] - ends[1:2], ends, 2 * ends[-1:] - ends[-2:-1]])
        error = torch.eye(4) + torch.nn.functional.pad(
            self._noise(3, 4), (0, 0, 0, 1)
        ) * torch.tensor([0.02, 0.02, 0.02, 1.2])
        position = transform(error @ brain.to_atlas, points)
        position[0] *= -1 if mirrored else 1
        for scale_mm, size_mm in ((35, 2.2), (12, 0.7)):
            points = points + size_mm * torch.stack(
                [self._smooth(p.shape, 2 * mm, scale_mm) for p in points]
            )
        if swell:
            view = Volume(brain.codes[None], torch.eye(4, dtype=torch.float64))
            strength = rng.choice([0, rng.uniform(-55, 0), rng.uniform(0, 70)], p=[0.4, 0.45, 0.15])
            points = points + float(strength) * view.with_data(brain.swelling).sample(points)

        def enlarged(values: Tensor, factor: int) -> Tensor:
            matrix = interpolation_matrix(knots + 2, knots * factor, 1 / factor, 0.5 + 0.5 / factor)
            return along_axes(values, [matrix.float() @ ends] * 3)

        (i, j, k), (x, y, z) = (enlarged(points, 4) + 0.5).int(), brain.codes.shape
        flat = (i.clamp_(0, x - 1) * y + j.clamp_(0, y - 1)) * z + k.clamp_(0, z - 1)
        return flat, enlarged(position, 2)

    def _varied(self, *, synthetic: bool) -> Tensor:
        """A table over substances and shades that narrows the sulci and strips the brain."""
        table = torch.arange(len(SUBSTANCE) * SHADES, dtype=torch.int32).view(-1, SHADES)
        csf = table[SUBSTANCE["outer_csf"]]
        if synthetic and self._chance(0.45):
            csf[3] = SUBSTANCE["cortex"] * SHADES
        if self._chance(0.4):
            csf[: self.rng.integers(1, 4)] = 0
        return table.flatten()

    def _synthetic(self, kinds: Tensor, inside: Tensor, mm: float) -> tuple[Tensor, Tensor]:
        rng, shape = self.rng, kinds.shape
        contrast = str(rng.choice(["T1", "T2", "PD", "FLAIR"], p=[0.5, 0.2, 0.08, 0.22]))
        levels, roughness = (torch.from_numpy(t).flatten() for t in draw_substances(contrast, rng))
        texture = self._smooth(shape, mm / 2, rng.uniform(2.5, 5))
        texture += rng.uniform(0.3, 1) * self._smooth(shape, mm / 2, rng.uniform(6, 14))
        image = torch.addcmul(levels[kinds], roughness[kinds], texture).clamp_min_(0)
        if self._chance(0.25):  # Lesions, which stay white matter.
            blobs = self._smooth(shape, mm / 2, rng.uniform(5, 12)) - rng.uniform(0.9, 1.8)
            white = kinds // SHADES == SUBSTANCE["wm"]
            image.lerp_(levels[SUBSTANCE["wm_lesion"] * SHADES], (3 * blobs).clamp_(0, 1) * white)
        if self._chance(0.3):  # A loose mask takes in some skull and dura.
            near = resize(gaussian_blur(_halved(inside.float()), (1.5 / mm,) * 3), shape)
            inside = inside | (near + 0.1 * texture > rng.uniform(0.15, 0.45)) & (near > 0.05)
        return image, inside

    def _recoloured(self, image: Tensor) -> Tensor:
        """Another contrast curve for a real scan whose brain has a mean of 1."""
        knots = torch.from_numpy(np.exp(self.rng.normal(0, 0.3, 12)).cumsum()).float()
        place = (image.clamp(0, 2.7) * 4).flatten()
        curve = torch.nn.functional.pad(knots, (1, 0)) / knots[3]
        return curve[place.int()].lerp(curve[place.int() + 1], place.frac()).view_as(image)

    def _acquired(self, image: Tensor, mm: float, *, real: bool) -> Tensor:
        """Simulate acquisition: bias, blur, thick slices and noise.

        A real scan gets less of each.
        """
        rng, shape, fraction = self.rng, image.shape, 0.4 if real else 1.0
        strength = rng.uniform(0, 0.42) ** 2
        image = image * (strength * self._smooth(shape, mm, rng.uniform(60, 160))).exp()
        if self._chance(0.5 * fraction):
            image = gaussian_blur(image, (rng.uniform(0.5, 1.3) / mm,) * 3)
        sigma = fraction * rng.uniform(0.05, 0.27) ** 2 * 1.4 / mm
        image = (image + sigma * self._noise(*shape)).abs()
        if self._chance(0.25 * fraction):
            sliced, axis = list(shape), rng.choice(3, p=[0.25, 0.2, 0.55])
            sliced[axis] = round(shape[axis] * min(1, mm / rng.uniform(2.5, 7)))
            image = resize(resize(image, sliced), shape)
        return image
