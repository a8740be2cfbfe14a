"""The way of a scan in the default model of commit 2ce9fd2, and in models made from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor

from brainseg_torch.core.threads import with_threads
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.prepared import Prepared, Segmentation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.stored.em import BlendedEstimate
from brainseg_torch.stored.strong_bias import (
    bias_range,
    divide_out,
    is_lopsided,
    obvious_field,
    with_removed_bias,
)
from brainseg_torch.stored.structure_network import StructureNetwork
from brainseg_torch.stored.tissue_network import TissueNetwork


class DividingSegmenter(Segmenter):
    """A field whose `bias_range` reaches `strong_bias` is removed first, or else all runs again."""

    takes_batches = False

    def __init__(self, *, strong_bias: PositiveFloat | None = None, **others: Any) -> None:
        super().__init__(**others)
        self.strong_bias = strong_bias

    def preprocess(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        plainly = partial(super().preprocess, mask=mask, lesion=lesion, aligned=aligned)

        def without(field: Volume | None) -> Prepared:
            if field is None:
                return plainly(images)
            first = divide_out(images[0], field)
            return with_removed_bias(plainly([first, *images[1:]]), first, field)

        if self.strong_bias is None:
            return plainly(images)
        prepared = without(self._obvious_field(images[0], mask, lesion, self.strong_bias))
        scan = prepared.scan
        # A large cavity only looks like a bias field.
        if bias_range(scan) < self.strong_bias or is_lopsided(scan):
            return prepared
        # The smoothness penalty underestimates a strong field, so the remainder is fitted too.
        field = prepared.whole_log_bias(scan.log_bias) + self.normalise(scan.corrected()).log_bias
        return without(images[0].crop(prepared.box).with_data(field[:1]))

    def _obvious_field(
        self, image: Volume, mask: Tensor | None, lesion: Tensor | None, limit: float
    ) -> Volume | None:
        with with_threads(1):  # It works on a small sample.
            return obvious_field(self.localiser, image, mask, lesion, limit)


class SecondSegmenter(DividingSegmenter):
    """Its `tissue_network` serves further channels and lopsided heads."""

    def __init__(self, *, structure_network: StructureNetwork | None = None, **others: Any) -> None:
        super().__init__(**others)
        self.tissue_network, self.structure_network = TissueNetwork(), structure_network

    def extract(self, image: Volume) -> tuple[Tensor, Volume]:
        """A standardised image's mask and tissue prior, by the `tissue_network`."""
        return self.tissue_network.extract(self.localiser, image)

    def prepare(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        prepared = super().prepare(images, mask, lesion, aligned=aligned)
        if not is_lopsided(prepared.scan):
            return prepared
        # Where a hemisphere is missing, its prior network would predict one in the CSF.
        tissue_prior = self.tissue_prior_in(
            standardised(images[0]).crop(prepared.box), prepared.scan.mask
        )
        return replace(prepared, scan=replace(prepared.scan, tissue_prior=tissue_prior.data))

    def tissue_prior_in(self, image: Volume, mask: Tensor) -> Volume:
        return self.tissue_network.tissue_prior(image, image.with_data(mask[None].to(image.data)))

    @torch.no_grad()
    def predict_channel(self, image: Volume) -> tuple[Volume, Volume]:
        return self.extract(image)[1], image.with_data(image.data[:0])

    def label(self, prepared: Prepared) -> Segmentation:
        found = super().label(prepared)
        if not isinstance(found.estimate, BlendedEstimate):
            return found
        scan = replace(prepared.scan, mask=found.estimate.mask)
        return replace(found, fractions=found.estimate.blended(scan, found.fractions))

    @property
    def draws_structures(self) -> bool:
        return True
