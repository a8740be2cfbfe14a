"""Closed triangle meshes. Positions are (N, 3), and values (N, C)."""

from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.volume import cross


class SurfaceError(ValueError):
    """Why no sound surface could be made."""


def unit(vectors: Tensor) -> Tensor:
    return vectors * dot(vectors, vectors).clamp_min(1e-20).rsqrt()


def dot(first: Tensor, second: Tensor) -> Tensor:
    """(N, 1). A matrix product is several times faster than a sum over so short an axis."""
    return (first * second) @ first.new_ones(3, 1)


@dataclass(frozen=True)
class Mesh:
    """The connections of a closed surface, which any number of sets of positions can share.

    Attributes:
        faces: (F, 3) vertex numbers, anticlockwise as seen from outside.
    """

    faces: Tensor

    def to(self, device: torch.device) -> "Mesh":
        return self if self.faces.device == device else Mesh(self.faces.to(device))

    @cached_property
    def on_cpu(self) -> "Mesh":
        """For the steps whose many small decisions would each make the host wait for a GPU."""
        return self.to(torch.device("cpu"))

    @cached_property
    def degree(self) -> Tensor:
        """(N, 1) the number of each vertex's neighbours, which is also that of its faces."""
        return self.faces.flatten().bincount()[:, None]

    @cached_property
    def _rings(self) -> tuple[Tensor, Tensor, Tensor]:
        """All neighbours and all faces, sorted by vertex, and the offset of each vertex in both."""
        order = self.faces.flatten().argsort(stable=True)
        starts = self.degree[:, 0].cumsum(0) - self.degree[:, 0]
        return self.faces.roll(-1, 1).flatten()[order].int(), (order // 3).int(), starts.int()

    @cached_property
    def _shares(self) -> Tensor:
        """The weight of each of the `_rings`' neighbours in its mean."""
        degree = self.degree[:, 0]
        return degree.reciprocal().repeat_interleave(degree, output_size=self.faces.numel())

    @cached_property
    def _columns(self) -> Tensor:
        return self.faces.T.contiguous()

    def neighbour_mean(self, values: Tensor) -> Tensor:
        neighbours, _, starts = self._rings
        weights = self._shares.to(values.dtype)
        return functional.embedding_bag(
            neighbours, values.contiguous(), starts, mode="sum", per_sample_weights=weights
        )

    def sum_of_faces(self, values: Tensor) -> Tensor:
        """Per vertex, the sum of values (F, C) over the faces around it."""
        _, faces, starts = self._rings
        return functional.embedding_bag(faces, values.contiguous(), starts, mode="sum")

    def smoothed(self, values: Tensor, steps: int) -> Tensor:
        """Blur values along the mesh, with a sigma of about 0.6 edges times the root of `steps`."""
        for _ in range(steps):
            values = values.lerp(self.neighbour_mean(values), 0.75)
        return values

    def grown(self, chosen: Tensor, steps: int = 1) -> Tensor:
        """Dilate a boolean (N,) choice of vertices by `steps` rings of neighbours."""
        return self.smoothed(chosen[:, None].float(), steps)[:, 0] > 0

    def corners(self, values: Tensor) -> list[Tensor]:
        """The values (F, C) at each face's first, second and third vertex."""
        return [values.index_select(0, column) for column in self._columns]

    def face_vectors(self, positions: Tensor) -> Tensor:
        """(F, 3) each face's outward normal times its area."""
        rows = positions.T.contiguous()  # Arithmetic along an axis of three is slow.
        first, second, third = (rows.index_select(1, column) for column in self._columns)
        return torch.stack(cross((second - first) / 2, third - first), 1)

    def normals(self, positions: Tensor) -> Tensor:
        return unit(self.sum_of_faces(self.face_vectors(positions)))

    def areas(self, positions: Tensor) -> Tensor:
        """(N,) a third of the area of each vertex's faces."""
        return self.sum_of_faces(self.face_vectors(positions).norm(dim=1, keepdim=True))[:, 0] / 3

    def volumes(self, inner: Tensor, outer: Tensor) -> Tensor:
        """(N,) a third of the volume that each vertex's faces sweep between two surfaces."""
        path = sum(self.corners(outer - inner), torch.zeros_like(inner[:1])) / 3
        start, middle, end = map(self.face_vectors, (inner, (inner + outer) / 2, outer))
        # The flux is quadratic along the way, so Simpson's rule is exact.
        return self.sum_of_faces(dot(path, start + 4 * middle + end) / 6)[:, 0] / 3

    def largest_piece(self, chosen: Tensor) -> Tensor:
        """The largest connected part of a boolean (N,) choice of vertices."""
        faces, is_chosen = self.on_cpu.faces, chosen.cpu()
        edges = torch.stack([faces.flatten(), faces.roll(-1, 1).flatten()])
        starts, ends = edges[:, is_chosen[edges].all(0)].numpy()
        graph = sparse.coo_array((starts >= 0, (starts, ends)), shape=(len(chosen),) * 2)
        pieces = torch.from_numpy(sparse.csgraph.connected_components(graph, directed=False)[1])
        largest = pieces[is_chosen].bincount(minlength=1).argmax()
        return (is_chosen & (pieces == largest)).to(chosen.device)

    def is_sphere(self) -> bool:
        """Whether it is one closed, oriented piece with an Euler number of 2."""
        count, start, end = len(self.degree), self.faces.flatten(), self.faces.roll(-1, 1).flatten()
        edges, reverse = (start * count + end).unique(), (end * count + start).sort().values
        return (
            torch.equal(edges, reverse)
            and count - len(edges) // 2 + len(self.faces) == 2
            and bool(self.largest_piece(self.degree[:, 0] > 0).all())
        )
