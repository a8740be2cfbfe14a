"""Find a head's true orientation from its anatomy, if its header has axes swapped or flipped."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import torch
from torch import Tensor

from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.brain import LOCALISER_MM, Localiser
from brainseg_torch.preprocess.intensity import standardised

LEAST_FIT, LEAST_GAIN, MOST_DEGREES, MOST_STRETCH = 0.82, 0.05, 50, 1.45
SURER = 0.8  # The share of its uncertainty that the localiser may keep in a better orientation.
FINALISTS = 3


@dataclass(frozen=True)
class Turn:
    """Put the `axes` in this order, and then reverse those that are `flipped`."""

    axes: tuple[int, ...] = (0, 1, 2)
    flipped: tuple[int, ...] = ()

    def of_voxels(self, voxels: Tensor) -> Tensor:
        """(..., X, Y, Z)"""
        moved = voxels.movedim([axis - 3 for axis in self.axes], [-3, -2, -1])
        return moved.flip([axis - 3 for axis in self.flipped]).contiguous()

    def __call__(self, volume: Volume) -> Volume:
        """The volume in a world that has been turned with it."""
        to_old = torch.eye(4, dtype=torch.float64)[:, [*self.axes, 3]]
        to_old[:, list(self.flipped)] *= -1
        world = to_old.T.clone()
        for axis in (self.axes[new] for new in self.flipped):
            to_old[axis, 3] = volume.shape[axis] - 1
        return Volume(self.of_voxels(volume.data), world @ volume.affine @ to_old)


# Anatomy cannot tell a head from its mirror image, so the first axis is never reversed.
TURNS = [Turn(a, f) for a in permutations(range(3)) for f in ((), (1,), (2,), (1, 2))]


def rotation_and_stretch(alignment: Alignment) -> tuple[float, float]:
    """The affine's rotation in degrees, and the ratio of its largest scale to its smallest."""
    left, scales, right = torch.linalg.svd(alignment.matrix[:3, :3].detach().cpu())
    angle = (((left @ right).trace() - 1) / 2).clamp(-1, 1).acos()
    return float(angle.rad2deg()), float(scales.max() / scales.min())


def orientation_fit(alignment: Alignment) -> float:
    """The atlas's fit, or 0 if it needed an implausible rotation or stretch."""
    degrees, stretch = rotation_and_stretch(alignment)
    return float(alignment.fit) * (degrees <= MOST_DEGREES and stretch <= MOST_STRETCH)


def likeliest_turn(
    image: Volume,
    localiser: Localiser,
    tissue_prior: Volume | None,
    align: Callable[[Volume], Alignment],
) -> Turn | None:
    """The orientation that is worth a second look, if there is one. No network at 1 mm runs.

    A `tissue_prior` that was predicted as the header says is still mostly right, so the atlas is
    registered to its turns: the plain flips, and those in which the localiser is surest.
    """
    rough = standardised(image).resampled(LOCALISER_MM)
    doubts = {turn: localiser.uncertainty(turn(rough)) for turn in TURNS}
    ranked = sorted(TURNS, key=doubts.__getitem__)
    if tissue_prior is not None:
        coarse, turns = tissue_prior.resampled(4), dict.fromkeys([*TURNS[:4], *ranked[:FINALISTS]])
        fits = {turn: orientation_fit(align(turn(coarse))) for turn in turns}
        if fits[best := max(fits, key=fits.__getitem__)] > fits[Turn()] + LEAST_GAIN:
            return best
    return ranked[0] if doubts[ranked[0]] < SURER * doubts[Turn()] else None
