"""Reorient a tensor's axes to right, anterior and superior (RAS), and back."""

from dataclasses import dataclass

import torch
from nibabel import orientations
from torch import Tensor

from brainseg_torch.core.volume import Volume


@dataclass(frozen=True)
class Orientation:
    """How a grid lies in the world.

    Attributes:
        axes: The grid's axis for each of right, anterior and superior, counted from the end.
        flipped: Those of the three that run backwards, counted from the end.
        affine: The affine of the reoriented grid.
    """

    axes: tuple[int, ...]
    flipped: tuple[int, ...]
    affine: Tensor

    @classmethod
    def of(cls, volume: Volume) -> "Orientation":
        turn = orientations.io_orientation(volume.affine.numpy())
        axes = tuple(int(axis) - 3 for axis in turn[:, 0].argsort())
        flipped = tuple(int(world) - 3 for world, sign in turn if sign < 0)
        change = torch.from_numpy(orientations.inv_ornt_aff(turn, volume.shape))
        return cls(axes, flipped, volume.affine @ change)

    def to_ras(self, data: Tensor) -> Tensor:
        """Reorient (..., X, Y, Z) to RAS."""
        return data.movedim(self.axes, (-3, -2, -1)).flip(self.flipped).contiguous()

    def restored(self, data: Tensor) -> Tensor:
        """Undo `to_ras`."""
        return data.flip(self.flipped).movedim((-3, -2, -1), self.axes)
