"""The whole model. `Segmenter.forward` and the methods after it follow the way of a scan."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.threads import with_threads
from brainseg_torch.core.tissues import TISSUES, prior_tissues
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.preparation import prepare_scan, with_updated_prior
from brainseg_torch.models.prepared import Prepared, Segmentation
from brainseg_torch.models.strong_bias import (
    bias_range,
    divide_out,
    obvious_field,
    with_removed_bias,
)
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.nn.likelihoods.fractions import blend_fractions
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.protocol import LabProtocol
from brainseg_torch.preprocess.atlas import Atlas
from brainseg_torch.preprocess.brain import BrainExtractor
from brainseg_torch.preprocess.pathology import PathologyFinder
from brainseg_torch.preprocess.prior_network import PriorNetwork
from brainseg_torch.preprocess.sides import is_lopsided
from brainseg_torch.preprocess.structure_network import StructureNetwork


class Segmenter(nn.Module):
    """Brain extraction, atlas registration, initial fit, method and partial volumes.

    `channels` is the number of images that it was trained on, or 0 if any number will do.
    The `prior_network` predicts the brain mask, the tissues, the structures, and what `pathology`
    outlines. Without one, the `extractor` gives the mask and the tissue prior, and a
    `structure_network` may add structures. `lesions` and `protocol` are the networks of two
    measures. `strong_bias` is for networks that a strong field misleads: one whose `bias_range`
    reaches it is removed first, or else they run again.
    """

    settings: dict[str, Any]

    def __init__(
        self,
        *,
        name: str,
        registration: nn.Module,
        initial_fit: ExpectationMaximisation,
        method: nn.Module,
        partial_volume: nn.Module,
        classes: Sequence[str] = TISSUES,
        channels: int = 0,
        strong_bias: PositiveFloat | None = None,
        structure_network: StructureNetwork | None = None,
        lesions: LesionDetector | None = None,
        protocol: LabProtocol | None = None,
        prior_network: PriorNetwork | None = None,
        pathology: PathologyFinder | None = None,
    ) -> None:
        super().__init__()
        if pathology is not None and (prior_network is None or prior_network.context is None):
            raise SettingsError("'pathology' needs a prior network that was trained to find it.")
        self.pathology = pathology
        self.name, self.classes, self.channels = name, tuple(classes), channels
        self.extractor, self.atlas = BrainExtractor(), Atlas(len(classes))
        self.strong_bias, self.prior_network = strong_bias, prior_network
        self.structure_network, self.lesions, self.protocol = structure_network, lesions, protocol
        self.registration, self.initial_fit = registration, initial_fit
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
        return self.label(self.preprocess(images, mask, lesion, aligned=aligned))

    def preprocess(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        """`prepare` and the initial fit, without any bias field that would mislead them."""
        prepare = partial(self.prepare, mask=mask, lesion=lesion, aligned=aligned)

        def without(field: Volume | None) -> Prepared:
            if field is None:
                return self.fit_initial(prepare(images))
            first = divide_out(images[0], field)
            return with_removed_bias(self.fit_initial(prepare([first, *images[1:]])), first, field)

        field = None
        if self.strong_bias is not None and self.prior_network is not None:
            with with_threads(1):  # It works on a small sample.
                field = obvious_field(self.extractor, images[0], mask, lesion, self.strong_bias)
        prepared = without(field)
        field = self._strong_field(prepared, images[0])
        return prepared if field is None else without(field)

    def label(self, prepared: Prepared) -> Segmentation:
        """Run the method and the partial volumes, after the initial fit."""
        scan = prepared.scan
        estimate = self.method(scan)
        fractions = estimate.fractions
        if fractions is None:
            corrected = replace(scan.corrected(estimate.log_bias), mask=estimate.mask)
            fractions = self.partial_volume(corrected, estimate.posterior)
            if estimate.prior is not None and estimate.blend_weight is not None:
                prior = estimate.prior, estimate.blend_weight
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
        """Extract the brain, crop to it, and register the other channels and the atlas."""
        if self.channels and len(images) != self.channels:
            raise InputError(
                f"has {len(images)} channel(s), and the model was trained on {self.channels}."
            )
        return prepare_scan(self, images, mask, lesion, aligned=aligned)

    def fit_initial(self, prepared: Prepared) -> Prepared:
        """`normalise` the prepared scan."""
        return replace(prepared, scan=self.normalise(prepared.scan))

    def normalise(self, scan: Scan) -> Scan:
        """The initial fit: EM under the tissue prior, for a bias field and three tissue means."""
        sample = scan.subsampled(self.initial_fit.sample_mm)
        tissues = prior_tissues(sample.tissue_prior) + 1e-4
        prior = tissues / tissues.sum(0)
        fit = self.initial_fit.fit(sample, self.initial_fit.log_prior(prior), prior * sample.mask)
        values = sample.corrected(fit.log_bias).image.flatten(1)
        _, levels, _ = moments(values, fit.posterior.flatten(1))
        return replace(scan, log_bias=fit.log_bias, levels=levels, tissues=fit.tissues)

    def update_prior(self, prepared: Prepared, image: Volume) -> Prepared:
        """Replace the channels in the brain's box, and predict the prior again from them."""
        return with_updated_prior(self, prepared, image)

    def _strong_field(self, prepared: Prepared, first: Volume) -> Volume | None:
        """The first channel's log bias field, if what is left of it has misled the networks."""
        scan = prepared.scan
        is_strong = self.strong_bias is not None and bias_range(scan) >= self.strong_bias
        if not is_strong or is_lopsided(scan):  # A large cavity only looks like a bias field.
            return None
        removed = 0 if prepared.removed_bias is None else prepared.removed_bias
        # The smoothness penalty underestimates a strong field, so the remainder is fitted too.
        log_bias = removed + scan.log_bias + self.normalise(scan.corrected()).log_bias
        return first.crop(prepared.box).with_data(log_bias[:1])
