"""The way of a scan, from tensors to tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.anatomy import as_sketch, nuclei_weight
from brainseg_torch.core.contracts import draws_outline
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import Box, bounding_box, dilate
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.core.tissues import DARKEST, TISSUES, sketch_tissues
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.protocol import LabProtocol
from brainseg_torch.preprocess.anatomist import Anatomist, masked
from brainseg_torch.preprocess.atlas import Alignment, Atlas
from brainseg_torch.preprocess.brain import SKETCH_MM, BrainFinder
from brainseg_torch.preprocess.channels import Channel, align_channel
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.sides import is_lopsided

MARGIN_MM = 4
FEWEST_VOXELS = 1000
MISPLACED_FIT, PLACED_FIT = 0.5, 0.7
OUTLINE_SLACK_VOXELS = 2  # How far a prior that draws the outline may move it outwards.


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready for a method, with where it came from.

    Attributes:
        scan: The brain's box.
        box: Where that lies in the first channel's grid.
        brain: (X, Y, Z) the brain's mask within the box, lesion included.
        lesion: (X, Y, Z) the lesion within the box.
        alignment: The atlas's.
        others: Each further channel's world-to-world rigid transform (4, 4).
        coverage: The share of the brain that each further channel covers.
        first_sketch: The brain finder's own sketch, if an anatomist has replaced the scan's.
        anatomy: (P + 1, ...) what the anatomist returned, on the sketch's grid.
        removed_bias: (C, ...) a log field that the scan's image has already been divided by.
    """

    scan: Scan
    box: Box
    brain: Tensor
    lesion: Tensor
    alignment: Alignment
    others: list[Tensor]
    coverage: list[float]
    first_sketch: Tensor | None = None
    anatomy: Tensor | None = None
    removed_bias: Tensor | None = None

    def knowing(self, anatomy: Tensor) -> "Prepared":
        """With the sketch that follows from an anatomy, unless a misplaced atlas has misled it.

        Nor is it trusted in a lopsided brain, where it would draw a hemisphere into the fluid.
        """
        trust = ((self.alignment.fit - MISPLACED_FIT) / (PLACED_FIT - MISPLACED_FIT)).clamp(0, 1)
        trust = trust * (not is_lopsided(self.scan))
        sketch = self.finder_sketch.lerp(as_sketch(anatomy), trust)
        scan = replace(self.scan, sketch=sketch, nuclei=trust * nuclei_weight(anatomy))
        return replace(self, scan=scan, first_sketch=self.finder_sketch, anatomy=anatomy)

    @property
    def finder_sketch(self) -> Tensor:
        return self.scan.sketch if self.first_sketch is None else self.first_sketch


@dataclass(frozen=True)
class Segmentation:
    """A method's estimate with its partial-volume `fractions` (K, X, Y, Z), in the brain's box."""

    prepared: Prepared
    estimate: Estimate
    fractions: Tensor

    @property
    def log_bias(self) -> Tensor:
        """The whole field (C, ...) of the images as they were given."""
        field, removed = self.estimate.log_bias, self.prepared.removed_bias
        return field if removed is None else field + resize(removed, field.shape[1:])


def bias_range(scan: Scan) -> Tensor:
    """The first channel's field: its 99th over its 1st percentile in the brain."""
    field = scan.log_bias[0].detach()
    inside = field[pick(scan.mask, field.shape)].sort().values
    return (
        (inside[len(inside) * 99 // 100] - inside[len(inside) // 100]).exp()
        if len(inside)
        else field.new_ones(())
    )


class Segmenter(nn.Module):
    """A whole model: brain finder, atlas, first pass, method and partial volumes.

    `channels` is the number of images that it was trained on, or 0 if any number will do. An
    `anatomist` draws the sketch again, once the brain is known. `lesions` and `protocol` are what
    a lab has taught the measures. A field whose `bias_range` is over `strong_bias` misleads the
    networks, and is removed before they look again.
    """

    settings: dict[str, Any]

    def __init__(
        self,
        *,
        name: str,
        registration: nn.Module,
        first_pass: ExpectationMaximisation,
        method: nn.Module,
        partial_volume: nn.Module,
        classes: Sequence[str] = TISSUES,
        channels: int = 0,
        strong_bias: PositiveFloat | None = None,
        anatomist: Anatomist | None = None,
        lesions: LesionDetector | None = None,
        protocol: LabProtocol | None = None,
    ) -> None:
        super().__init__()
        self.name, self.classes, self.channels = name, tuple(classes), channels
        self.finder, self.atlas = BrainFinder(), Atlas(len(classes))
        self.strong_bias = strong_bias
        self.anatomist, self.lesions, self.protocol = anatomist, lesions, protocol
        self.registration, self.first_pass = registration, first_pass
        self.method, self.partial_volume = method, partial_volume

    @property
    def device(self) -> torch.device:
        return self.atlas.template.device

    def forward(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Segmentation:
        """Segment one head. `mask` and `lesion` are boolean, on the first image's grid.

        With `aligned`, all the images lie on that grid, and none is registered.
        """
        return self.label(self.survey(images, mask, lesion, aligned=aligned))

    def survey(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        """`prepare` and the first pass. Under a strong field, both again on the corrected scan."""
        prepared = self.passed(self.prepare(images, mask, lesion, aligned=aligned))
        is_strong = self.strong_bias is not None and bias_range(prepared.scan) >= self.strong_bias
        if not is_strong or is_lopsided(prepared.scan):  # A cavity is no shading.
            return prepared
        # The field's stiffness holds a strong one back, so what it has left is fitted too.
        log_bias = prepared.scan.log_bias + self.normalise(prepared.scan.corrected()).log_bias
        field = images[0].crop(prepared.box).holding(log_bias[:1])
        gain = field.holding((-field.data).exp()).onto(images[0]).data
        flat = images[0].holding(standardise(images[0].data[0]) * gain)
        prepared = self.passed(self.prepare([flat, *images[1:]], mask, lesion, aligned=aligned))
        grid = flat.crop(prepared.box).holding(prepared.scan.log_bias)
        removed = nn.functional.pad(field.onto(grid).data, (0,) * 6 + (0, len(images) - 1))
        return replace(prepared, removed_bias=removed)

    def passed(self, prepared: Prepared) -> Prepared:
        """After the first pass."""
        return replace(prepared, scan=self.normalise(prepared.scan))

    def label(self, prepared: Prepared) -> Segmentation:
        """Run the method and the partial volumes, after the first pass."""
        scan = prepared.scan
        estimate = self.method(scan)
        fractions = estimate.fractions
        if fractions is None:
            corrected = replace(scan.corrected(estimate.log_bias), mask=estimate.mask)
            fractions = self.partial_volume(corrected, estimate.posterior)
        return Segmentation(prepared, estimate, fractions)

    def prepare(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        """Find the brain, crop to it, and align the other channels and the atlas."""
        if self.channels and len(images) != self.channels:
            raise InputError(
                f"has {len(images)} channel(s), and the model was trained on {self.channels}."
            )
        images = [image.holding(standardise(image.data[0])[None]) for image in images]
        first, sketch = images[0], None
        if mask is None:
            mask, sketch = self._find_brain(first)
        if lesion is not None:
            mask = mask | lesion
        box = bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in first.spacing_mm))
        first, brain = first.crop(box), mask[box].contiguous()
        lesion = torch.zeros_like(brain) if lesion is None else lesion[box]
        healthy = brain & ~lesion
        if healthy.sum() < FEWEST_VOXELS:
            raise InputError("has too few voxels inside its mask and outside any lesion.")
        if sketch is None:
            sketch = self.finder(first, first.holding(healthy[None].to(first.data.dtype)))
        else:
            sketch = sketch.onto(first.resampled(SKETCH_MM))
        if aligned:
            others = [Channel(other.crop(box).data[0], torch.eye(4), 1.0) for other in images[1:]]
        else:
            others = self._align_channels(first, healthy, sketch, images[1:])
        image = torch.stack([first.data[0], *(channel.values for channel in others)])
        mean = image.flatten(1) @ healthy.flatten().to(image.dtype) / healthy.sum()
        image = (image / mean.clamp_min(1e-6)[:, None, None, None]).clamp_min(DARKEST)
        alignment = self.atlas(sketch, self.registration)
        scan = Scan(
            image,
            healthy,
            first.spacing_mm,
            sketch.data,
            alignment.probabilities,
            alignment.position,
            log_bias=image.new_zeros(len(image), 2, 2, 2),
            levels=image.new_ones(len(TISSUES), len(image)),
        )
        matrices, coverage = [c.matrix for c in others], [c.coverage for c in others]
        prepared = Prepared(scan, box, brain, lesion, alignment, matrices, coverage)
        return self.redrawn(prepared, first.holding(image))

    def redrawn(self, prepared: Prepared, image: Volume) -> Prepared:
        """With these channels in the brain's box, and with the anatomist's sketch of them."""
        prepared = replace(prepared, scan=replace(prepared.scan, image=image.data))
        if self.anatomist is None:
            return prepared
        brain = masked(image, prepared.scan.mask).resampled(SKETCH_MM)
        return prepared.knowing(self.anatomist(brain, prepared.alignment.matrix))

    def _find_brain(self, image: Volume) -> tuple[Tensor, Volume]:
        mask, sketch = self.finder.extract(image)
        if draws_outline(self.method):
            mask = dilate(mask, OUTLINE_SLACK_VOXELS) & (mask | (image.data[0] > 0))
        return mask, sketch

    def _align_channels(
        self, first: Volume, mask: Tensor, sketch: Volume, others: Sequence[Volume]
    ) -> list[Channel]:
        aligned = []
        for number, other in enumerate(others, 2):
            try:
                aligned.append(align_channel(self.finder, first, mask, sketch, other))
            except InputError as error:
                raise InputError(f"comes with a channel {number} that {error}") from None
        return aligned

    def normalise(self, scan: Scan) -> Scan:
        """The first pass: three tissues and a field under the sketch, for the priors to read."""
        sample = scan.subsampled(self.first_pass.sample_mm)
        tissues = sketch_tissues(sample.sketch) + 1e-4
        prior = tissues / tissues.sum(0)
        fit = self.first_pass.fit(sample, self.first_pass.log_prior(prior), prior * sample.mask)
        values = sample.corrected(fit.log_bias).image.flatten(1)
        _, levels, _ = moments(values, fit.posterior.flatten(1))
        return replace(scan, log_bias=fit.log_bias, levels=levels, tissues=fit.tissues)
