"""The way of a scan without a prior network: the first bundled model, and labs' stored ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from torch import Tensor

from brainseg_torch.core.anatomy import ROW, as_tissue_prior, rows_of
from brainseg_torch.core.contracts import draws_outline
from brainseg_torch.core.filters import neighbour_mean
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.models.preparation import (
    about_channel,
    as_aligned,
    assembled,
    box_around,
    healthy_part,
    with_slack,
)
from brainseg_torch.models.prepared import Prepared, Segmentation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.lesions import LesionDetector
from brainseg_torch.preprocess.brain import TISSUE_PRIOR_MM
from brainseg_torch.preprocess.channels import align_channel
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.stored.em import split_in_nuclei
from brainseg_torch.stored.second_model import SecondSegmenter
from brainseg_torch.stored.strong_bias import Divided, is_lopsided
from brainseg_torch.stored.structure_network import masked

MISPLACED_FIT, PLACED_FIT = 0.5, 0.7


def _near_nuclei(anatomy: Tensor) -> Tensor:
    """From 0 to 1: by the deep nuclei, the stem and the ventricles, where intensity misleads."""
    mingled = anatomy[rows_of("deep_gm")].sum(0) + anatomy[ROW["ventral_dc"]] + anatomy[ROW["stem"]]
    return (4 * neighbour_mean(mingled + anatomy[ROW["lateral_ventricle"]])).tanh()


@cache
def _detector() -> LesionDetector:
    return load_bundled(LesionDetector(), "lesions").eval()


@dataclass(frozen=True, kw_only=True)
class FirstPrepared(Divided):
    anatomy_is_fractions = False

    def with_prior(self, anatomy: Tensor) -> Prepared:
        # The structure network reads atlas coordinates, so a poor registration misleads it. And
        # where a hemisphere is missing, it would predict one in the CSF.
        trust = ((self.alignment.fit - MISPLACED_FIT) / (PLACED_FIT - MISPLACED_FIT)).clamp(0, 1)
        trust = trust * (not is_lopsided(self.scan))
        tissue_prior = self.initial_prior.lerp(as_tissue_prior(anatomy), trust)
        scan = replace(self.scan, tissue_prior=tissue_prior, nuclei=trust * _near_nuclei(anatomy))
        return replace(self, scan=scan, replaced_prior=self.initial_prior, anatomy=anatomy)

    def intracranial_voxels(self) -> Tensor:
        return self.expected_voxels()


class FirstSegmenter(SecondSegmenter):
    """Its `tissue_network` gives the mask and the prior. A `structure_network` may refine that."""

    def __init__(self, *, prior_network: None = None, **others: Any) -> None:
        super().__init__(prior_network=prior_network, **others)

    def prepare(
        self,
        images: Sequence[Volume],
        mask: Tensor | None = None,
        lesion: Tensor | None = None,
        *,
        aligned: bool = False,
    ) -> Prepared:
        (first, *others), tissue_prior = self.standardised(images), None
        if mask is None:
            mask, tissue_prior = self.extract(first)
            mask = with_slack(mask, first) if draws_outline(self.method) else mask
        lesion = mask.new_zeros(mask.shape) if lesion is None else lesion
        box = box_around(mask | lesion, first)
        first, masks = first.crop(box), ((mask | lesion)[box].contiguous(), lesion[box])
        healthy, channels = healthy_part(*masks), []
        if tissue_prior is None:
            tissue_prior = self.tissue_prior_in(first, healthy)
        else:
            tissue_prior = tissue_prior.onto(first.resampled(TISSUE_PRIOR_MM))
        for number, other in enumerate(others, 2):
            with about_channel(number):
                channels.append(
                    as_aligned(other, box)
                    if aligned
                    else align_channel(first, healthy, tissue_prior, other, self.extract(other)[1])
                )
        prepared = assembled(first, channels, box, masks, tissue_prior, self.align)
        return self.update_prior(
            FirstPrepared(**vars(prepared)), first.with_data(prepared.scan.image)
        )

    def label(self, prepared: Prepared) -> Segmentation:
        found, scan = super().label(prepared), prepared.scan
        is_plain = scan.nuclei is None or len(self.classes) != len(TISSUES)
        if is_plain or found.estimate.fractions is not None:
            return found
        return replace(
            found, fractions=split_in_nuclei(scan, found.fractions, found.estimate.posterior)
        )

    def _obvious_field(self, *_: Any) -> None:
        return None

    @property
    def draws_structures(self) -> bool:
        return self.structure_network is not None

    def lesion_detector(self) -> LesionDetector | None:
        if self.lesions is None and self.draws_structures:
            return _detector().to(self.atlas.template)
        return self.lesions

    def for_default_method(self, prepared: Prepared, first: Volume, default: Segmenter) -> Prepared:
        mask, prediction = default.predict(standardised(first))
        prediction = prediction.over(first.crop(prepared.box))
        brain = mask[prepared.box] | prepared.lesion
        tissue_prior = prediction.tissue_prior
        scan = replace(prepared.scan, mask=brain & ~prepared.lesion, tissue_prior=tissue_prior.data)
        alignment, box = default.align(tissue_prior), prepared.box
        fresh = Prepared(
            scan, box, brain, prepared.lesion, alignment, prepared.others, prepared.coverage
        )
        return fresh.with_prediction(prediction)

    def update_prior(self, prepared: Prepared, image: Volume) -> Prepared:
        prepared = replace(prepared, scan=replace(prepared.scan, image=image.data))
        if self.structure_network is None:
            return prepared
        brain = masked(image, prepared.scan.mask).resampled(TISSUE_PRIOR_MM)
        return prepared.with_prior(self.structure_network(brain, prepared.alignment.matrix))

    def refined_anatomy(self, prepared: Prepared, corrected: Volume, excluded: Tensor) -> Tensor:
        assert self.structure_network is not None and prepared.anatomy is not None
        brain = masked(corrected, prepared.brain & ~excluded)
        return self.structure_network.refined(brain, prepared.anatomy, prepared.alignment.matrix)
