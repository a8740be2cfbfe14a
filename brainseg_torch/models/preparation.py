"""From a brain's mask and tissue prior to a `Prepared` scan."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import Box, bounding_box, dilate
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import DARKEST, TISSUES
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.prepared import Prepared
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.channels import Channel

MARGIN_MM = 4
FEWEST_VOXELS = 1000
OUTLINE_SLACK_VOXELS = 2  # How far a prior that draws the outline may move it outwards.


def with_slack(mask: Tensor, image: Volume) -> Tensor:
    return dilate(mask, OUTLINE_SLACK_VOXELS) & (mask | (image.data[0] > 0))


def box_around(mask: Tensor, image: Volume) -> Box:
    return bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in image.spacing_mm))


def healthy_part(brain: Tensor, lesion: Tensor) -> Tensor:
    healthy = brain & ~lesion
    if healthy.sum() < FEWEST_VOXELS:
        raise InputError("has too few voxels inside its mask and outside any lesion.")
    return healthy


def as_aligned(image: Volume, box: Box) -> Channel:
    return Channel(image.crop(box).data[0], torch.eye(4), 1.0)


@contextmanager
def about_channel(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"comes with a channel {number} that {error}") from None


def assembled(
    first: Volume,
    others: Sequence[Channel],
    box: Box,
    masks: tuple[Tensor, Tensor],
    tissue_prior: Volume,
    align: Callable[[Volume], Alignment],
) -> Prepared:
    """From the channels in the brain's `box`, and the `masks` of the brain and of the lesion."""
    healthy = healthy_part(*masks)
    image = torch.stack([first.data[0], *(channel.values for channel in others)])
    mean = image.flatten(1) @ healthy.flatten().to(image.dtype) / healthy.sum()
    image = (image / mean.clamp_min(1e-6)[:, None, None, None]).clamp_min(DARKEST)
    alignment = align(tissue_prior)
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
    matches = [c.match for c in others]
    return Prepared(scan, box, *masks, alignment, matrices, coverage, matches=matches)
