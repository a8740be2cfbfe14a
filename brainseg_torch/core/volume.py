"""A tensor with its place in the world."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.filters import Spacing, along_axes, interpolation_matrix
from brainseg_torch.core.morphology import Box


def transform(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply a 4 x 4 affine to points (3, ...)."""
    matrix = matrix.to(points)
    return (matrix[:3, :3] @ points.flatten(1)).add_(matrix[:3, 3:]).reshape(points.shape)


def cross(a: Tensor, b: Tensor) -> list[Tensor]:
    """The three rows of the cross product of vectors (3, ...). Torch's own is slower on a CPU."""
    return [(a[i - 2] * b[i - 1]).sub_(a[i - 1] * b[i - 2]) for i in range(3)]


@dataclass(frozen=True)
class Volume:
    """Voxels (C, X, Y, Z) on any device, and a float64 CPU affine from indices to millimetres."""

    data: Tensor
    affine: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.data.shape[1:]

    @property
    def spacing_mm(self) -> Spacing:
        # Rounded, so that float32 headers in different units give the same grids.
        x, y, z = (round(mm, 4) for mm in self.affine[:3, :3].norm(dim=0).tolist())
        return x, y, z

    def with_data(self, data: Tensor) -> "Volume":
        """A volume with other data, of any shape, over the same field of view."""
        step = [old / new for old, new in zip(self.shape, data.shape[1:], strict=True)]
        return Volume(data, self._moved(step, [(s - 1) / 2 for s in step]))

    def to(self, device: torch.device) -> "Volume":
        return Volume(self.data.to(device), self.affine)

    def crop(self, box: Box) -> "Volume":
        start = [part.start for part in box]
        return Volume(self.data[(slice(None), *box)], self._moved([1, 1, 1], start))

    def resampled(self, spacing_mm: float) -> "Volume":
        """The same field of view in near-cubic voxels."""
        sizes = zip(self.shape, self.spacing_mm, strict=True)
        shape = [max(round(size * mm / spacing_mm), 2) for size, mm in sizes]
        return self.onto(self.with_data(torch.empty(0, *shape)))

    def onto(self, other: "Volume") -> "Volume":
        """Interpolate onto a grid whose axes are parallel to this one's."""
        if (box := self._box_of(other)) is not None:
            return Volume(self.crop(box).data.clone(), other.affine)
        return Volume(along_axes(self.data, self.matrices_to(other)), other.affine)

    def _box_of(self, other: "Volume") -> Box | None:
        """Where a grid lies within this one, if its voxels are among these."""
        starts = torch.linalg.solve(self.affine, other.affine)[:3, 3].round().int().tolist()
        x, y, z = (slice(at, at + size) for at, size in zip(starts, other.shape, strict=True))
        part = self.crop((x, y, z))
        is_same = part.shape == other.shape and torch.allclose(part.affine, other.affine, 0, 1e-6)
        return (x, y, z) if min(starts) >= 0 and is_same else None

    def matrices_to(self, other: "Volume") -> list[Tensor]:
        """The per-axis interpolation matrices of `onto`."""
        relative = torch.linalg.solve(self.affine, other.affine).tolist()
        return [
            interpolation_matrix(old, new, relative[axis][axis], relative[axis][3])
            for axis, (old, new) in enumerate(zip(self.shape, other.shape, strict=True))
        ]

    def points_mm(self) -> Tensor:
        """The world position (3, X, Y, Z) of every voxel."""
        dtype = self.data.dtype if self.data.is_floating_point() else torch.float32
        i, j, k = (torch.arange(size, dtype=dtype, device=self.data.device) for size in self.shape)
        across, along, up, origin = self.affine[:3].to(i).T[..., None, None, None]
        return (origin + across * i[:, None, None]) + (along * j[:, None] + up * k)

    def sample(self, points_mm: Tensor, *, mode: str = "bilinear", pad: str = "border") -> Tensor:
        """Values (C, ...) at world positions (3, ...)."""
        size = torch.tensor([*self.shape, 2.0], dtype=torch.float64)
        to_unit = torch.diag(2 / size)
        to_unit[:3, 3] = 1 / size[:3] - 1
        grid = transform((to_unit @ self.affine.inverse())[[2, 1, 0, 3]], points_mm)
        grid = grid.flatten(1).T
        # On the CPU, `grid_sample` gives each thread whole items. Two halves may share a point.
        half, shared = divmod(len(grid), 2)
        is_split = self.data.is_cpu and len(grid) > 50_000
        items = grid.unfold(0, half + shared, half).mT if is_split else grid[None]
        data = self.data.expand(len(items), -1, -1, -1, -1)
        found = functional.grid_sample(data, items[:, None, None], mode, pad, align_corners=False)
        values = torch.cat([found[0], found[1, ..., shared:]], 3) if is_split else found
        return values.reshape(len(self.data), *points_mm.shape[1:])

    def same_grid(self, other: "Volume") -> bool:
        """Whether every voxel lies within a twentieth of a voxel of its counterpart."""
        if self.shape != other.shape:
            return False
        error = (torch.linalg.solve(self.affine, other.affine) - torch.eye(4))[:3].abs()
        return bool((error @ torch.tensor([*self.shape, 1.0], dtype=error.dtype)).max() < 0.05)

    def _moved(self, step: Sequence[float], start: Sequence[float]) -> Tensor:
        change = torch.diag(torch.tensor([*step, 1], dtype=torch.float64))
        change[:3, 3] = torch.tensor(start)
        return self.affine @ change
