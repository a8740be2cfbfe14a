"""The steps before the initial fit: brain extraction, cropping, and registration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import as_tissue_prior
from brainseg_torch.core.contracts import draws_outline
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import bounding_box, dilate
from brainseg_torch.core.precision import recomputed_network
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF, DARKEST, TISSUES, prior_tissues
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.prepared import Prepared
from brainseg_torch.preprocess.atlas import Atlas
from brainseg_torch.preprocess.brain import TISSUE_PRIOR_MM, BrainExtractor
from brainseg_torch.preprocess.channels import Channel, align_channel
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.pathology import PathologyFinder
from brainseg_torch.preprocess.prediction import (
    extract_brain,
    pooled_pathology,
    predict_masked,
    updated,
)
from brainseg_torch.preprocess.prior_network import Prediction, PriorNetwork
from brainseg_torch.preprocess.sides import is_lopsided
from brainseg_torch.preprocess.structure_network import StructureNetwork, masked

MARGIN_MM = 4
FEWEST_VOXELS = 1000
OUTLINE_SLACK_VOXELS = 2  # How far a prior that draws the outline may move it outwards.


class Parts(Protocol):
    """The parts of a `Segmenter` that these steps use."""

    extractor: BrainExtractor
    prior_network: PriorNetwork | None
    structure_network: StructureNetwork | None
    pathology: PathologyFinder | None
    atlas: Atlas
    registration: nn.Module
    method: nn.Module


def prepare_scan(
    model: Parts,
    images: Sequence[Volume],
    mask: Tensor | None,
    lesion: Tensor | None,
    *,
    aligned: bool,
) -> Prepared:
    """Extract the brain, crop to it, and register the other channels and the atlas."""
    images = [image.with_data(standardise(image.data[0])[None]) for image in images]
    first = images[0]
    mask, tissue_prior, prediction = _extract(model, first, mask, lesion)
    if lesion is not None:
        mask = mask | lesion
    box = bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in first.spacing_mm))
    box = box if prediction is None else prediction.along_cells(first, box)
    first, brain = first.crop(box), mask[box].contiguous()
    lesion = torch.zeros_like(brain) if lesion is None else lesion[box]
    healthy = _healthy(brain, lesion)
    if prediction is not None:
        prediction = prediction.over(first)
        tissue_prior = prediction.anatomy.with_data(as_tissue_prior(prediction.anatomy.data))
    elif tissue_prior is None:
        tissue_prior = model.extractor(first, first.with_data(healthy[None].to(first.data.dtype)))
    else:
        tissue_prior = tissue_prior.onto(first.resampled(TISSUE_PRIOR_MM))
    if aligned:
        others = [Channel(other.crop(box).data[0], torch.eye(4), 1.0) for other in images[1:]]
    else:
        others = _align_channels(model, first, healthy, tissue_prior, images[1:])
    image = torch.stack([first.data[0], *(channel.values for channel in others)])
    pathology = None
    if model.pathology is not None and model.prior_network is not None and prediction is not None:
        sizes = [other.spacing_mm for other in images[1:]]
        logits = pooled_pathology(model.prior_network, prediction, first, brain, others, sizes)
        csf = prior_tissues(tissue_prior.data)[CSF]
        if (pathology := model.pathology(logits, csf, brain, lesion)) is not None:
            lesion = lesion | pathology.hiding()
            healthy = _healthy(brain, lesion)
            prediction = prediction._replace(fractions=pathology.emptied(prediction.fractions))
    mean = image.flatten(1) @ healthy.flatten().to(image.dtype) / healthy.sum()
    image = (image / mean.clamp_min(1e-6)[:, None, None, None]).clamp_min(DARKEST)
    alignment = model.atlas(tissue_prior, model.registration)
    scan = Scan(
        image,
        healthy,
        first.spacing_mm,
        tissue_prior.data,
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
        pathology=pathology,
    )
    if prediction is None:
        return with_updated_prior(model, prepared, first.with_data(image))
    prepared = prepared.with_prediction(prediction)
    if not is_lopsided(scan):
        return prepared
    # Where a hemisphere is missing, the prior network would predict one in the CSF. The brain
    # extractor's network does not.
    tissue_prior = model.extractor(first, first.with_data(healthy[None].to(first.data.dtype)))
    return replace(prepared, scan=replace(scan, tissue_prior=tissue_prior.data))


def _healthy(brain: Tensor, lesion: Tensor) -> Tensor:
    healthy = brain & ~lesion
    if healthy.sum() < FEWEST_VOXELS:
        raise InputError("has too few voxels inside its mask and outside any lesion.")
    return healthy


def with_updated_prior(model: Parts, prepared: Prepared, image: Volume) -> Prepared:
    """Replace the channels in the brain's box, and predict the prior again from them."""
    before = prepared.scan
    prepared = replace(prepared, scan=replace(before, image=image.data))
    if model.prior_network is not None:
        scan = updated(model.prior_network, before, image, prepared.alignment.matrix)
        return replace(prepared, scan=scan, anatomy=scan.anatomy)
    if model.structure_network is None:
        return prepared
    brain = masked(image, prepared.scan.mask).resampled(TISSUE_PRIOR_MM)
    return prepared.with_prior(model.structure_network(brain, prepared.alignment.matrix))


def _extract(
    model: Parts, image: Volume, mask: Tensor | None, lesion: Tensor | None
) -> tuple[Tensor, Volume | None, Prediction | None]:
    """The mask, and what the network predicted with it: the tissue prior, or all its maps."""
    network = None if model.prior_network is None else recomputed_network(model.prior_network)
    tissue_prior, prediction = None, None
    if mask is None:
        if network is None:
            mask, tissue_prior = model.extractor.extract(image)
        else:
            mask, prediction = extract_brain(model.extractor, network, image, lesion)
        if draws_outline(model.method):
            mask = dilate(mask, OUTLINE_SLACK_VOXELS) & (mask | (image.data[0] > 0))
    elif network is not None:
        prediction = predict_masked(network, image, mask, lesion)
    return mask, tissue_prior, prediction


def _align_channels(
    model: Parts, first: Volume, mask: Tensor, tissue_prior: Volume, others: Sequence[Volume]
) -> list[Channel]:
    aligned = []
    for number, other in enumerate(others, 2):
        try:
            aligned.append(align_channel(model.extractor, first, mask, tissue_prior, other))
        except InputError as error:
            raise InputError(f"comes with a channel {number} that {error}") from None
    return aligned
