"""The way of a scan, from tensors to tensors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.anatomy import as_sketch
from brainseg_torch.core.contracts import draws_outline
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import pick
from brainseg_torch.core.morphology import bounding_box, dilate
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import DARKEST, TISSUES, sketch_tissues
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.prepared import Prepared, Segmentation
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.nn.likelihoods.fractions import blend_fractions
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.protocol import LabProtocol
from brainseg_torch.preprocess.anatomist import Anatomist, masked
from brainseg_torch.preprocess.atlas import Atlas
from brainseg_torch.preprocess.brain import SKETCH_MM, BrainFinder
from brainseg_torch.preprocess.channels import Channel, align_channel
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.prediction import extract_brain, predict_masked, updated
from brainseg_torch.preprocess.prior_network import Prediction, PriorNetwork
from brainseg_torch.preprocess.sides import is_lopsided

MARGIN_MM = 4
FEWEST_VOXELS = 1000
OUTLINE_SLACK_VOXELS = 2  # How far a prior that draws the outline may move it outwards.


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

    `channels` is the number of images that it was trained on, or 0 if any number will do. A
    `prior_network` outlines the brain and predicts its tissues and structures. Without one the
    brain finder outlines it, and in the first bundled model an `anatomist` adds the structures.
    `lesions` and `protocol` are the measures' own networks. A field whose `bias_range` is over
    `strong_bias` misleads the networks, and is removed before they look again.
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
        prior_network: PriorNetwork | None = None,
    ) -> None:
        super().__init__()
        self.name, self.classes, self.channels = name, tuple(classes), channels
        self.finder, self.atlas = BrainFinder(), Atlas(len(classes))
        self.strong_bias, self.prior_network = strong_bias, prior_network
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
            if estimate.prior is not None and estimate.prior_share is not None:
                prior = estimate.prior, estimate.prior_share
                fractions = blend_fractions(corrected, fractions, estimate.posterior, *prior)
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
        first = images[0]
        mask, sketch, prediction = self._find_brain(first, mask, lesion)
        if lesion is not None:
            mask = mask | lesion
        box = bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in first.spacing_mm))
        first, brain = first.crop(box), mask[box].contiguous()
        lesion = torch.zeros_like(brain) if lesion is None else lesion[box]
        healthy = brain & ~lesion
        if healthy.sum() < FEWEST_VOXELS:
            raise InputError("has too few voxels inside its mask and outside any lesion.")
        if prediction is not None:
            prediction = prediction.over(first)
            sketch = prediction.anatomy.holding(as_sketch(prediction.anatomy.data))
        elif sketch is None:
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
        prepared = Prepared(
            scan,
            box,
            brain,
            lesion,
            alignment,
            matrices,
            coverage,
            matches=[c.match for c in others],
        )
        if prediction is None:
            return self.redrawn(prepared, first.holding(image))
        prepared = prepared.with_prediction(prediction)
        if not is_lopsided(scan):
            return prepared
        # The prior network would draw a hemisphere into the fluid. A plain sketch does not.
        sketch = self.finder(first, first.holding(healthy[None].to(first.data.dtype)))
        return replace(prepared, scan=replace(scan, sketch=sketch.data))

    def redrawn(self, prepared: Prepared, image: Volume) -> Prepared:
        """With these channels in the brain's box, and with the prior that follows from them."""
        before = prepared.scan
        prepared = replace(prepared, scan=replace(before, image=image.data))
        if self.prior_network is not None:
            scan = updated(self.prior_network, before, image, prepared.alignment.matrix)
            return replace(prepared, scan=scan, anatomy=scan.anatomy)
        if self.anatomist is None:
            return prepared
        brain = masked(image, prepared.scan.mask).resampled(SKETCH_MM)
        return prepared.knowing(self.anatomist(brain, prepared.alignment.matrix))

    def _find_brain(
        self, image: Volume, mask: Tensor | None, lesion: Tensor | None
    ) -> tuple[Tensor, Volume | None, Prediction | None]:
        """The mask, and what a network has predicted on the way: a sketch, or the whole prior."""
        network, sketch, prediction = self.prior_network, None, None
        if mask is None:
            if network is None:
                mask, sketch = self.finder.extract(image)
            else:
                mask, prediction = extract_brain(self.finder, network, image, lesion)
            if draws_outline(self.method):
                mask = dilate(mask, OUTLINE_SLACK_VOXELS) & (mask | (image.data[0] > 0))
        elif network is not None:
            prediction = predict_masked(network, image, mask, lesion)
        return mask, sketch, prediction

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
