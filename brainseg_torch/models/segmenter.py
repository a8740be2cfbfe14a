"""The whole model. `Segmenter.forward` and the methods after it follow the way of a scan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.contracts import draws_outline
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.precision import recomputed_network
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF, DARKEST, TISSUES, prior_tissues
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.contrasts import check_order, contrasts_of
from brainseg_torch.models.preparation import (
    about_channel,
    as_aligned,
    assembled,
    box_around,
    healthy_part,
    with_slack,
)
from brainseg_torch.models.prepared import Prepared, Segmentation
from brainseg_torch.nn.calibration import tempered
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.prior_network import PriorNetwork
from brainseg_torch.nn.protocol import LabProtocol
from brainseg_torch.preprocess.atlas import Alignment, Atlas
from brainseg_torch.preprocess.brain import Localiser
from brainseg_torch.preprocess.channels import Channel, align_channel
from brainseg_torch.preprocess.deep_brain import DeepBrain
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.preprocess.pathology import PathologyFinder
from brainseg_torch.preprocess.prediction import (
    extract_brain,
    pooled_pathology,
    updated,
    view_of,
)
from brainseg_torch.preprocess.prior_network import Prediction, PriorInferer, View


class Segmenter(nn.Module):
    """Brain extraction, atlas registration, initial fit, method and partial volumes.

    `channels` is the number of images that it was trained on, or 0 if any number will do, and
    `contrasts` is what they looked like, if there were several.
    The `prior_network` predicts the brain mask, the tissues, the structures, and what `pathology`
    outlines. `lesions` and `protocol` are the networks of two measures.

    A method's terms are not independent, so their product is too sure. A `temperature`
    calibrates its posterior last of all, which changes no label and no fraction.
    """

    settings: dict[str, Any]
    takes_batches: ClassVar[bool] = True  # Whether `models/batches.py` may stand in for `forward`.

    def __init__(
        self,
        *,
        name: str,
        registration: nn.Module,
        initial_fit: ExpectationMaximisation,
        method: nn.Module,
        partial_volume: nn.Module,
        prior_network: PriorNetwork,
        classes: Sequence[str] = TISSUES,
        channels: int = 0,
        contrasts: Sequence[str] = (),
        lesions: LesionDetector | None = None,
        protocol: LabProtocol | None = None,
        pathology: PathologyFinder | None = None,
        temperature: PositiveFloat | None = None,
    ) -> None:
        super().__init__()
        if pathology is not None and getattr(prior_network, "context", None) is None:
            raise SettingsError("'pathology' needs a prior network that was trained to find it.")
        self.name, self.classes, self.channels = name, tuple(classes), channels
        self.localiser, self.prior_network, self.pathology = Localiser(), prior_network, pathology
        self.atlas, self.registration = Atlas(len(classes)), registration
        self.initial_fit, self.method, self.partial_volume = initial_fit, method, partial_volume
        self.lesions, self.protocol, self.contrasts = lesions, protocol, contrasts
        self.temperature = temperature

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
        return self.label(self.preprocess(images, mask, lesion, aligned=aligned))

    def preprocess(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        """`prepare`, and the initial fit."""
        return self.fit_initial(self.prepare(images, mask, lesion, aligned=aligned))

    def prepare(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        """Extract the brain, crop to it, and register the other channels and the atlas."""
        images, priors = self.standardised(images), []
        predicted = self.predict(images[0], mask, lesion)
        if not aligned or self.pathology is not None:
            for number, other in enumerate(images[1:], 2):
                with about_channel(number):
                    priors.append(self.predict_channel(other))
        return self.assemble(images, predicted, priors, mask is not None, lesion, aligned=aligned)

    def assemble(
        self,
        images: Sequence[Volume],
        predicted: tuple[Tensor, Prediction],
        priors: Sequence[tuple[Volume, Volume]],
        is_masked: bool,
        lesion: Tensor | None,
        *,
        aligned: bool,
    ) -> Prepared:
        """The rest of `prepare`, after `predict` and, for the `priors`, `predict_channel`."""
        (first, *others), (extracted, prediction) = images, predicted
        lesion = torch.zeros_like(extracted) if lesion is None else lesion
        is_widened = not is_masked and draws_outline(self.method)
        brain = (with_slack(extracted, first) if is_widened else extracted) | lesion
        box = prediction.along_cells(first, box_around(brain, first))
        first, brain, lesion = first.crop(box), brain[box].contiguous(), lesion[box]
        prediction, healthy = prediction.over(first), healthy_part(brain, lesion)
        tissue_prior, channels = prediction.tissue_prior, list[Channel]()
        for number, other in enumerate(others, 2):
            with about_channel(number):
                channels.append(
                    as_aligned(other, box)
                    if aligned
                    else align_channel(first, healthy, tissue_prior, other, priors[number - 2][0])
                )
        found = None
        if self.pathology is not None:
            logits = [(own[1], channel) for own, channel in zip(priors, channels, strict=True)]
            pooled = pooled_pathology(prediction.pathology, logits)
            found = self.pathology(pooled, prior_tissues(tissue_prior.data)[CSF], brain, lesion)
        if found is not None:
            lesion = lesion | found.hiding()
            prediction = prediction._replace(fractions=found.emptied(prediction.fractions))
        prepared = assembled(first, channels, box, (brain, lesion), tissue_prior, self.align)
        tight = extracted[box] | lesion if is_widened else None
        return replace(prepared, pathology=found, extracted=tight).with_prediction(prediction)

    def fit_initial(self, prepared: Prepared) -> Prepared:
        """`normalise` the prepared scan."""
        if self.contrasts:
            check_order(contrasts_of(prepared.scan), self.contrasts)
        return replace(prepared, scan=self.normalise(prepared.scan))

    def label(self, prepared: Prepared) -> Segmentation:
        """Run the method and the partial volumes, after the initial fit."""
        estimate = self.method(prepared.scan)
        if (fractions := estimate.fractions) is None:
            corrected = replace(prepared.scan.corrected(estimate.log_bias), mask=estimate.mask)
            fractions = self.partial_volume(corrected, estimate.posterior)
        if self.temperature is not None:
            scan = replace(prepared.scan, mask=estimate.mask)
            posterior = tempered(scan, estimate.posterior, self.temperature)
            estimate = replace(estimate, posterior=posterior)
        return Segmentation(prepared, estimate, fractions)

    def standardised(self, images: Sequence[Volume]) -> list[Volume]:
        if self.channels and len(images) != self.channels:
            raise InputError(
                f"has {len(images)} channel(s), and the model was trained on {self.channels}."
            )
        return list(map(standardised, images))

    def predict(
        self, image: Volume, mask: Tensor | None = None, lesion: Tensor | None = None
    ) -> tuple[Tensor, Prediction]:
        """The brain's mask, and the one pass of the prior network over a standardised image."""
        view, box = view_of(self.localiser, image, mask, lesion)
        (prediction,) = self.infer([view])
        if mask is None:
            mask = extract_brain(self.localiser, image, view, box, prediction)
        return mask, prediction

    def infer(self, views: Sequence[View]) -> list[Prediction]:
        return recomputed_network(PriorInferer(self.prior_network))(views)

    @torch.no_grad()
    def predict_channel(self, image: Volume) -> tuple[Volume, Volume]:
        """A further channel's tissue prior and logits of pathology, in its own world."""
        prediction = self.predict(image)[1]
        return prediction.tissue_prior, prediction.pathology

    def align(self, tissue_prior: Volume) -> Alignment:
        return self.atlas(tissue_prior, self.registration)

    def normalise(self, scan: Scan) -> Scan:
        """The initial fit: EM under the tissue prior, for a bias field and three tissue means."""
        sample = scan.subsampled(self.initial_fit.sample_mm)
        tissues = prior_tissues(sample.tissue_prior) + 1e-4
        prior = tissues / tissues.sum(0)
        fit = self.initial_fit.fit(sample, self.initial_fit.log_prior(prior), prior * sample.mask)
        values = sample.corrected(fit.log_bias).image.flatten(1)
        _, levels, _ = moments(values, fit.posterior.flatten(1))
        return replace(scan, log_bias=fit.log_bias, levels=levels, tissues=fit.tissues)

    # What follows is for the measures.

    @property
    def draws_structures(self) -> bool:
        """Whether its tissues are the prior network's, unmixed, and so hold whole structures."""
        return getattr(self.method, "unmixing", None) is not None

    def lesion_detector(self) -> LesionDetector | None:
        return self.lesions

    def for_default_method(
        self, prepared: Prepared, first: Volume, default: "Segmenter"
    ) -> Prepared:
        """A scan that this model has prepared from the image `first`, as the `default` needs it."""
        return prepared.as_extracted()

    def update_prior(self, prepared: Prepared, image: Volume) -> Prepared:
        """Replace the channels in the brain's box, and predict the prior again from them."""
        infer = PriorInferer(self.prior_network)
        scan = updated(infer, prepared.scan, image, prepared.alignment.matrix)
        return replace(prepared, scan=scan, anatomy=scan.anatomy)

    def refined_anatomy(self, prepared: Prepared, corrected: Volume, excluded: Tensor) -> Tensor:
        """The anatomy in finer voxels, after a closer look at the deep brain."""
        deep = self.deep_brain(prepared, corrected)
        return deep.refined(self.infer(deep.views()))

    def deep_brain(self, prepared: Prepared, corrected: Volume) -> DeepBrain:
        assert prepared.anatomy is not None
        image = corrected.with_data(corrected.data[:1] * (prepared.scan.image[:1] > DARKEST))
        return DeepBrain(image, prepared.brain, prepared.anatomy, prepared.alignment.matrix)
