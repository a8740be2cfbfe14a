"""The standard surface, fsaverage5, and resampling between it and a subject's sphere."""

import copy

import torch
from torch import Tensor, nn

from brainseg_torch.measures.cortex.mesh import Mesh, unit
from brainseg_torch.measures.cortex.thickness import nearest_points

VERTICES, FACES = 10_242, 20_480
SIDES = ("lh", "rh")


class Fsaverage(nn.Module):
    """One hemisphere.

    Attributes:
        sphere, faces: The mesh, with a radius of 1.
        white: (N, 3) the white surface in the standard space.
        folding: (N, 2) the sulcal depth and the curvature.
        regions: (N,) DKT regions, numbered as in `REGIONS`. The medial wall is 0.
    """

    sphere: Tensor
    faces: Tensor
    white: Tensor
    folding: Tensor
    regions: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sphere", torch.zeros(VERTICES, 3))
        self.register_buffer("faces", torch.zeros(FACES, 3, dtype=torch.long))
        self.register_buffer("white", torch.zeros(VERTICES, 3))
        self.register_buffer("folding", torch.zeros(VERTICES, 2))
        self.register_buffer("regions", torch.zeros(VERTICES, dtype=torch.long))

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.faces)

    def on_cpu(self) -> "Fsaverage":
        """A copy, for the steps that search for nearest points again and again."""
        other = copy.copy(self)
        other._buffers = {name: values.cpu() for name, values in self.named_buffers()}
        return other

    def regions_at(self, places: Tensor) -> Tensor:
        """(M,) the regions at places (M, 3) on the sphere, with smooth borders."""
        votes = self.mesh.smoothed(nn.functional.one_hot(self.regions).to(places), 1)
        return self.interpolated(votes, places).argmax(1)

    def pooled(self, values: Tensor, weights: Tensor, places: Tensor) -> Tensor:
        """Per vertex, the weighted mean of the values (M, C) whose places (M, 3) are nearest it.

        A vertex that is the nearest of none takes the values of the place nearest to itself.
        """
        terms = torch.cat([values * weights[:, None], weights[:, None]], 1)
        sums = 1e-4 * terms[nearest_points(places.T, self.sphere.T)]
        sums = sums.index_add(0, nearest_points(self.sphere.T, places.T), terms)
        return sums[:, :-1] / sums[:, -1:].clamp_min(1e-12)

    def interpolated(self, values: Tensor, places: Tensor) -> Tensor:
        """Values (N, C) at places (M, 3) on the sphere, linearly within each face."""
        first, second, third = self.mesh.corners(self.sphere)
        sides = ((second, third), (third, first), (first, second))
        duals = torch.stack([torch.linalg.cross(a, b - a) for a, b in sides], 1)
        near = nearest_points(unit(first + second + third).T, places.T, 2)
        weights = (duals[near] * places[:, None, None]).sum(3)
        is_first = (weights[:, 0].amin(1) >= weights[:, 1].amin(1))[:, None]
        weights = weights[:, 0].where(is_first, weights[:, 1])
        corners = self.faces[near[:, 0]].where(is_first, self.faces[near[:, 1]])
        weights = weights / weights.sum(1, keepdim=True)
        return nn.functional.embedding_bag(corners, values, mode="sum", per_sample_weights=weights)
