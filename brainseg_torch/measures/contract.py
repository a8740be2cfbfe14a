"""What a measure is given, and what it returns."""

import colorsys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atlases.regions import Atlas
from brainseg_torch.io.images import Grid
from brainseg_torch.models.files import default_model
from brainseg_torch.models.segmenter import Segmentation, Segmenter

Colour = tuple[int, int, int]
Row = dict[str, float | None]


def spread_colour(number: int) -> Colour:
    """A colour for a label, far from those of the numbers near it."""
    red, green, blue = colorsys.hsv_to_rgb(number * 0.381966 % 1, 0.55 + 0.2 * (number % 3), 255)
    return round(red), round(green), round(blue)


@dataclass(frozen=True)
class Figure:
    """An overlay for the scan's page.

    Attributes:
        title, caption: Above its table.
        image: The greyscale background. On the brain's box it is not read: the overlay joins the
            scan's own viewer. On any other grid the measure must deface it, with `without_face`.
        overlay: On the same grid: labels to outline, or values to colour where they are above 0.
        colours: Each label's colour. Without them, the overlay holds continuous values.
        limits: The values at the two ends of the colour scale.
        centres: Voxels to go to, the most important first.
        rows: A table, with its header first.
        names: Each label's name. One can go to any label that has one.
        is_on: Whether the overlay shows when the page opens.
    """

    title: str
    caption: str
    image: Volume
    overlay: Volume
    colours: Mapping[int, Colour] | None = None
    limits: tuple[float, float] = (0, 1)
    centres: Sequence[Sequence[int]] = ()
    rows: Sequence[Sequence[str]] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    is_on: bool = True


@dataclass(frozen=True)
class Finding:
    """A measure's result, as data.

    Attributes:
        summary: Entries for `summary.json`.
        images: By file name without `.nii.gz`. One on the brain's box or on the whole scan is
            written in the scan's file's grid. Three channels are displacements in millimetres.
        names: For those images that are label maps, each label's name and colour.
        rows: By the name of a cohort's table, this subject's row in it.
        bids: For images and files that have a BIDS name, the part of it after the scan's entities
            (a file's with its extension). `{suffix}` stands for the scan's contrast.
        warnings: Why the result may be unreliable, in plain words.
        figures: For the scan's page.
        segmentation: The tissues again, if the measure has changed them.
        product: Intermediate results that a later measure can reuse.
        files: Outputs other than NIfTI images, by their whole names, such as
            `surf/lh.white.surf.gii`. Each function returns its file's bytes, and is called only
            when the result is saved.
        notes: What the scan's protocol cannot give. In a run of all measures that is expected.
            Otherwise the user has asked for it, and they become warnings.
    """

    summary: Mapping[str, Any] = field(default_factory=dict)
    images: Mapping[str, Volume] = field(default_factory=dict)
    names: Mapping[str, Mapping[int, tuple[str, Colour]]] = field(default_factory=dict)
    rows: Mapping[str, Row] = field(default_factory=dict)
    bids: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    segmentation: Segmentation | None = None
    product: Any = None
    files: Mapping[str, Callable[[], bytes]] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Head:
    """A segmented head. Its maps (..., X, Y, Z) lie on the brain's box, as `corrected` does.

    Attributes:
        model: What segmented it.
        images: The channels as they were read.
        segmentation: Its tissues.
        excluded: (X, Y, Z) the lesion that the user gave, and the pathology that was found. No
            tissue is known there.
        findings: Those of the measures that have run, by name.
        atlas: The user's atlas, in MNI space.
        grid: How the first image's file lays out its voxels.
        edits: What the user has painted, by the name of the map. See `measures/edits.py`.
    """

    model: Segmenter
    images: Sequence[Volume]
    segmentation: Segmentation
    excluded: Tensor
    findings: Mapping[str, Finding] = field(default_factory=dict)
    atlas: Atlas | None = None
    grid: Grid | None = None
    edits: Mapping[str, Tensor] = field(default_factory=dict)

    @cached_property
    def corrected(self) -> Volume:
        """The channels without their bias fields, with a mean near 1 in the brain."""
        prepared, log_bias = self.segmentation.prepared, self.segmentation.estimate.log_bias
        return self.images[0].crop(prepared.box).with_data(prepared.scan.corrected(log_bias).image)

    @cached_property
    def fractions(self) -> Tensor:
        """Of CSF, GM and WM. Lesions that a measure found count as WM."""
        found = self._found_lesions()
        fractions = self.segmentation.fractions
        return torch.cat([fractions[:WM], fractions[WM:] + found]) if found.any() else fractions

    @cached_property
    def labels(self) -> Tensor:
        """1 CSF, 2 GM and 3 WM, with found lesions as WM."""
        estimate = self.segmentation.estimate
        labels = (most_probable(estimate.posterior) + 1) * estimate.mask
        return labels.masked_fill_(self._found_lesions(), WM + 1)

    @cached_property
    def anatomy(self) -> Tensor:
        """(P + 1, ...) at 2 mm: the probabilities of the structures, then of the left side."""
        anatomy = self.segmentation.prepared.anatomy
        return self.reference.anatomy if anatomy is None else anatomy

    @property
    def reference(self) -> "Head":
        """The head whose tissues the structures and the ICV come from.

        Another method, or a lab's protocol, may call a nucleus WM. Then the default method labels
        the same prediction, so that a structure's volume does not depend on the choice of method.
        """
        return self if self.model.draws_structures else self._by_default_method

    @cached_property
    def _by_default_method(self) -> "Head":
        default, first = default_model(self.model.device, self.corrected.data.dtype), self.images[0]
        prepared = self.model.for_default_method(self.segmentation.prepared, first, default)
        return replace(
            self, model=default, segmentation=default.label(default.fit_initial(prepared))
        )

    @cached_property
    def abnormal(self) -> Tensor:
        """(X, Y, Z) what is `excluded`, and any cavity. No structure is whole beside it."""
        pathology = self.segmentation.prepared.pathology
        return self.excluded if pathology is None else self.excluded | (pathology.numbers > 0)

    @property
    def voxel_ml(self) -> float:
        return abs(float(self.images[0].affine.det())) / 1000

    def with_finding(self, name: str, finding: Finding) -> "Head":
        """After a measure. Unless that has changed the tissues, the maps above are kept."""
        segmentation = finding.segmentation or self.segmentation
        head = replace(self, segmentation=segmentation, findings={**self.findings, name: finding})
        if finding.segmentation is None:
            vars(head).update(vars(self) | vars(head))
        return head

    def _found_lesions(self) -> Tensor:
        return self.segmentation.prepared.lesion & ~self.excluded


class Measure(Protocol):
    """A torch module that takes no arguments to build. `needs` names those that run before it."""

    needs: tuple[str, ...]

    def __call__(self, head: Head) -> Finding: ...
