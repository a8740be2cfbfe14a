"""The standard surface, fsaverage5, and resampling between it and a subject's sphere."""

import copy

import torch
from torch import Tensor, nn

from brainseg_torch.io.atlases.annotations import SIDES as SIDES
from brainseg_torch.measures.cortex.mesh import Mesh, unit
from brainseg_torch.measures.cortex.thickness import nearest_points

VERTICES, FACES = 10_242, 20_480
WALL_RINGS = 2  # How far a subject's cortex may reach into fsaverage's medial wall.


class Fsaverage(nn.Module):
    """One hemisphere.

    Attributes:
        sphere, faces: The mesh, with a radius of 1.
        white: (N, 3) the white surface in the standard space.
        folding: (N, 2) the sulcal depth and the curvature.
        regions: (N,) DKT regions, numbered as in `REGIONS`. The medial wall is 0.
        desikan: (N,) Desikan's, likewise.
    """

    sphere: Tensor
    faces: Tensor
    white: Tensor
    folding: Tensor
    regions: Tensor
    desikan: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("sphere", torch.zeros(VERTICES, 3))
        self.register_buffer("faces", torch.zeros(FACES, 3, dtype=torch.long))
        self.register_buffer("white", torch.zeros(VERTICES, 3))
        self.register_buffer("folding", torch.zeros(VERTICES, 2))
        self.register_buffer("regions", torch.zeros(VERTICES, dtype=torch.long))
        self.register_buffer("desikan", torch.zeros(VERTICES, dtype=torch.long))

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.faces)

    def on_cpu(self) -> "Fsaverage":
        """A copy, for the steps that search for nearest points again and again."""
        other = copy.copy(self)
        other._buffers = {name: values.cpu() for name, values in self.named_buffers()}
        return other

    def labels_at(self, labels: Tensor, places: Tensor) -> Tensor:
        """(M,) the labels (N,) at places (M, 3) on the sphere, with smooth borders.

        The regions are continued into the medial wall, so that the subject's own wall ends them.
        fsaverage's would cut the entorhinal cortex short of the uncus.
        """
        votes = nn.functional.one_hot(labels).to(places)
        votes[:, 0] = 0
        labels = labels.where(labels > 0, self.mesh.smoothed(votes, WALL_RINGS).argmax(1))
        votes = self.mesh.smoothed(nn.functional.one_hot(labels).to(places), 1)
        # An atlas may have a thousand regions.
        return torch.cat(
            [self.interpolated(votes, some).argmax(1) for some in places.split(40_000)]
        )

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
