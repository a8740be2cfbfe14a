"""Find a head's true orientation from its anatomy, if its header has axes swapped or flipped."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.brain import LOCALISER_MM, TISSUE_PRIOR_MM, BrainExtractor
from brainseg_torch.preprocess.intensity import standardise

LEAST_FIT, SURE_FIT, MOST_DEGREES, MOST_STRETCH = 0.82, 0.9, 50, 1.45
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


def find_turn(
    image: Volume, extractor: BrainExtractor, align: Callable[[Volume], Alignment]
) -> Turn | None:
    """The reorientation that makes the atlas fit, and clearly better than before. Else None.

    The localiser ranks all orientations. The atlas is then registered in the best few, and in the
    plain flips.
    """
    image = image.with_data(standardise(image.data[0])[None]).resampled(TISSUE_PRIOR_MM)
    rough, fits = image.resampled(LOCALISER_MM), dict[Turn, float]()
    ranked = sorted(TURNS, key=lambda turn: extractor.uncertainty(turn(rough)))
    for turn in dict.fromkeys([*ranked[:FINALISTS], *TURNS[:4]]):
        with suppress(InputError):
            fits[turn] = orientation_fit(align(extractor.extract(turn(image))[1]))
            if fits[turn] > SURE_FIT:
                break
    best = max(fits, key=fits.__getitem__, default=Turn())
    return best if fits.get(best, 0) > max(LEAST_FIT, fits.get(Turn(), 0) + 0.05) else None
