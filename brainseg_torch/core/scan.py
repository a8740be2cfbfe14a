"""What the stages pass to each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from brainseg_torch.core.filters import Spacing, coarser, pick, resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.slabs import stitched
from brainseg_torch.core.tissues import VENTRICLE, deep_gm_fraction, prior_tissues

TISSUE_PRIOR_FLOOR = 0.02  # So that the tissue prior rules no tissue out.
OPTIONAL_MAPS = "nuclei", "prior_fractions", "anatomy"


class TissueModel(Protocol):
    """What a likelihood has learned about one scan's intensities."""

    def log_density(self, scan: "Scan") -> Tensor:
        """The log density (K, X, Y, Z) of `scan.image` under each class."""


@dataclass(frozen=True)
class Scan:
    """The box around one brain, with its axes towards right, anterior and superior.

    Every map covers the same field of view, but may be coarser than the image: see `on_grid`.

    Attributes:
        image: (C, X, Y, Z) positive intensities, with a mean near 1 in the brain.
        mask: (X, Y, Z) true where a voxel is to be labelled.
        spacing_mm: The image's voxel size.
        tissue_prior: (6, ...) a network's coarse probabilities of `PRIOR_CLASSES`.
        atlas: (1 + K, ...) the aligned atlas's probabilities, background first.
        position: (3, ...) where each voxel lies in the atlas, in millimetres.
        log_bias: (C, ...) the initial fit's estimate of the log bias field.
        levels: (3, C) the initial fit's mean corrected intensity of CSF, GM and WM.
        tissues: The initial fit's model of those three tissues.
        nuclei: (...) from 0 to 1, where anatomy tells GM from WM better than intensity does,
            if the model says so.
        prior_fractions: (4, ...) the prior network's fractions of the background, CSF, GM and WM.
        anatomy: (P + 1, ...) the prior network's fractions of the structures, then the probability
            of the left hemisphere.
    """

    image: Tensor
    mask: Tensor
    spacing_mm: Spacing
    tissue_prior: Tensor
    atlas: Tensor
    position: Tensor
    log_bias: Tensor
    levels: Tensor
    tissues: TissueModel | None = None
    _window: tuple[torch.Size, Box] | None = None
    nuclei: Tensor | None = None
    prior_fractions: Tensor | None = None
    anatomy: Tensor | None = None

    def on_grid(self, values: Tensor) -> Tensor:
        """Interpolate a map to the image's grid."""
        return resize(values, *self._window) if self._window else resize(values, self.mask.shape)

    def by_slab(self, function: Callable[["Scan"], Tensor], halo: int) -> Tensor:
        """`function(self)`, slab by slab. It must be 0 outside the mask and reach `halo` voxels."""
        if not self.image.is_cpu or torch.is_grad_enabled() or not self.mask.any():
            return function(self)
        return stitched(lambda box: function(self._part(box)), self.mask, halo)

    def corrected(self, log_bias: Tensor | None = None) -> "Scan":
        """The scan divided by a bias field: the initial fit's, unless another is given."""
        log_bias = self.log_bias if log_bias is None else log_bias
        image = self.image * self.on_grid((-log_bias).exp())
        return replace(self, image=image, log_bias=torch.zeros_like(self.log_bias))

    def subsampled(self, resolution_mm: float) -> "Scan":
        """A regular subsample of the voxels, about `resolution_mm` apart. None is averaged."""
        shape = coarser(self.mask.shape, self.spacing_mm, resolution_mm)
        scan = self._with(pick(self.image, shape), shape)
        return replace(scan, tissue_prior=scan.on_grid(self.tissue_prior))

    def averaged(self, resolution_mm: float) -> "Scan":
        """The scan as it would be with larger voxels."""
        return self.resized(coarser(self.mask.shape, self.spacing_mm, resolution_mm))

    def resized(self, shape: Sequence[int]) -> "Scan":
        """The same view in another number of voxels."""
        return self._with(resize(self.image, shape), shape)

    def crop(self, box: Box) -> "Scan":
        """The part of the scan in a box, with every map on its grid."""

        names = "image", "tissue_prior", "atlas", "position", "log_bias", *OPTIONAL_MAPS
        maps: dict[str, Any] = {
            name: resize(values, self.mask.shape, box)
            for name in names
            if (values := getattr(self, name)) is not None
        }
        return replace(self, mask=self.mask[box], **maps)

    def middle(self) -> "Scan":
        """The middle third of the axial slices. Its maps stay whole, and `on_grid` reads them."""
        x, y, z = self.mask.shape
        return self._part((slice(0, x), slice(0, y), slice(z // 3, z - z // 3)))

    def _part(self, box: Box) -> "Scan":
        image, mask = self.image[(..., *box)].contiguous(), self.mask[box].contiguous()
        return replace(self, image=image, mask=mask, _window=(self.mask.shape, box))

    def deep_gm_fraction(self) -> Tensor:
        """The fraction (X, Y, Z) of each voxel's prior GM probability that is deep grey matter."""
        return self.on_grid(deep_gm_fraction(self.tissue_prior))

    def in_ventricle(self) -> Tensor:
        """A weight (X, Y, Z) that is near 1 only where the tissue prior is sure of a ventricle."""
        return self.on_grid(self.tissue_prior[VENTRICLE]).square().square()

    def initial_posterior(self) -> Tensor:
        """The posterior (3, X, Y, Z) of CSF, GM and WM under the tissue prior and initial fit."""
        logits = (self.on_grid(prior_tissues(self.tissue_prior)) + TISSUE_PRIOR_FLOOR).log()
        if self.tissues is not None:
            logits = logits + self.tissues.log_density(self.corrected())
        return logits.softmax(0) * self.mask

    def _with(self, image: Tensor, shape: Sequence[int]) -> "Scan":
        sizes = zip(self.spacing_mm, self.mask.shape, shape, strict=True)
        x, y, z = (mm * old / new for mm, old, new in sizes)
        return replace(self, image=image, mask=pick(self.mask, shape), spacing_mm=(x, y, z))


@dataclass(frozen=True)
class Estimate:
    """What a method returns.

    Attributes:
        posterior: (K, X, Y, Z), which sums to 1 in `mask` and is 0 elsewhere.
        mask: (X, Y, Z) the labelled voxels.
        log_bias: (C, ...) over the scan's field of view.
        change: The fraction of the labels that changed in the last iteration, if it iterates.
        fractions: (K, X, Y, Z), if the method has a partial-volume model of its own.
    """

    posterior: Tensor
    mask: Tensor
    log_bias: Tensor
    change: Tensor | None = None
    fractions: Tensor | None = None


def one_hot(labels: Tensor, classes: int) -> Tensor:
    """Labels (X, Y, Z) as booleans (classes, X, Y, Z)."""
    return labels == torch.arange(classes, device=labels.device)[:, None, None, None]


def most_probable(scores: Tensor) -> Tensor:
    """`scores.argmax(0)` as uint8. Torch's own is slow along a short first axis."""
    best, index = scores[0], torch.zeros_like(scores[0], dtype=torch.uint8)
    for row in range(1, len(scores)):
        index = torch.maximum(index, (scores[row] > best).view(torch.uint8) * row)
        best = torch.maximum(best, scores[row])
    return index
