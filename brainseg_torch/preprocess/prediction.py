"""Run the prior network on a scan: to extract the brain, under a mask, or after a change."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT, as_tissue_prior
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import Box, bounding_box, dilate
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.core.tissues import BACKGROUND, DARKEST
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.brain import Localiser, check_extent, one_piece
from brainseg_torch.preprocess.channels import Channel
from brainseg_torch.preprocess.prior_network import Prediction, PriorInferer, View

MARGIN_MM = 8
# The probability of brain at which the mask is thresholded. CSF and bone are both dark in a T1, and
# where the network cannot tell them apart it predicts too little CSF. Set on a phantom.
LEAST_PROBABILITY = 0.3
# The log odds of the left hemisphere grow by SIDE_PER_MM from the atlas's midline, and the network
# may add up to SIDE_SAY. It sees where the midline bends, but far from there it can only guess.
SIDE_PER_MM, SIDE_SAY = 0.5, 6.0
REACH_CELLS = 2  # How far around changed voxels `updated` replaces the prior.


def _as_fraction(image: Volume, mask: Tensor) -> Volume:
    return image.with_data(mask[None].to(image.data))


def _without_lesion(image: Volume, brain: Tensor, lesion: Tensor | None) -> Volume:
    """Fill a lesion with the brain's mean intensity, so that it does not affect the prediction."""
    if lesion is None:
        return image
    healthy = brain * ~lesion
    mean = (image.data * healthy).sum() / healthy.sum().clamp_min(1)
    return image.with_data(torch.where(lesion, mean, image.data))


def view_of(
    localiser: Localiser, image: Volume, mask: Tensor | None = None, lesion: Tensor | None = None
) -> tuple[View, Box]:
    """What the network is shown of a head, and the image's box that holds it.

    With a `mask`, it sees the scan as if it had been stripped with that.
    """
    if mask is None:
        rough, box = localiser.surround(image)
        near = image.crop(box)
        if lesion is not None:
            near = _without_lesion(near, rough.onto(near).data[0], lesion[box])
    else:
        mask = mask if lesion is None else mask | lesion
        if not mask.any():
            raise InputError("has an empty mask.")
        box = bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in image.spacing_mm))
        near, mask = image.crop(box), mask[box]
        near = _without_lesion(near, mask, None if lesion is None else lesion[box])
        near, rough = near.with_data(near.data * mask), _as_fraction(near, mask).resampled(4)
    check_extent(near)
    return View(near, rough), box


def extract_brain(
    localiser: Localiser, image: Volume, view: View, box: Box, prediction: Prediction
) -> Tensor:
    """The brain's mask (X, Y, Z) on the image's grid, from the prediction for its `view_of`."""
    near, rough = view.image, view.brain
    anatomy, fractions = prediction.anatomy, prediction.fractions
    coarse = 1 - anatomy.data[BACKGROUND, None].detach()
    coarse = (coarse * (0.5 / LEAST_PROBABILITY)).minimum(
        localiser.ceiling(image).onto(anatomy).data
    )
    core = one_piece(anatomy.with_data(coarse), rough)[1]
    # The coarse mask decides well inside and outside, and the fine fractions at the boundary.
    vote = anatomy.with_data((dilate(core).to(coarse) + (~dilate(~core)).to(coarse) - 1)[None])
    brain = 1 - fractions.with_data(fractions.data[BACKGROUND, None].detach()).onto(near).data[0]
    mask = torch.zeros_like(image.data[0], dtype=torch.bool)
    brain = brain + vote.onto(near).data[0]
    mask[box] = brain > LEAST_PROBABILITY
    if is_stripped(near, core):  # Keep its own edge: zeros count as brain only well inside.
        mask[box] &= (near.data[0] > 0) | (brain > 1.9)
    return mask


@torch.no_grad()
def pooled_pathology(own: Volume, others: Sequence[tuple[Volume, Channel]]) -> Volume:
    """The mean logits of pathology over the first channel and the `others` of the same head.

    The network reads one contrast at a time, on its own grid. Each counts where it has a view.
    """
    total, count = own.data.clone(), torch.ones_like(own.data[:1])
    for logits, channel in others:
        if channel.match == "same":
            points = transform(channel.matrix, own.points_mm())
            seen = logits.with_data(torch.ones_like(logits.data[:1])).sample(points, pad="zeros")
            total, count = total + seen * logits.sample(points), count + seen
    return own.with_data(total / count)


def left_probability(log_odds: Tensor, across_mm: Tensor) -> Tensor:
    """From the network's log odds of the left side, and the distance right of the midline."""
    return (log_odds.clamp(-SIDE_SAY, SIDE_SAY) - SIDE_PER_MM * across_mm).sigmoid()


def with_sides(anatomy: Volume, to_atlas: Tensor) -> Tensor:
    """A prediction's anatomy, with the probability of the left side in its last row."""
    across_mm = transform(to_atlas, anatomy.points_mm())[0]
    return torch.cat([anatomy.data[:LEFT], left_probability(anatomy.data[LEFT], across_mm)[None]])


def updated(infer: PriorInferer, scan: Scan, image: Volume, to_atlas: Tensor) -> Scan:
    """The scan with new images, and its prior predicted again where the first channel changed."""
    assert scan.prior_fractions is not None and scan.anatomy is not None
    first = image.with_data(image.data[:1] * (image.data[:1] > DARKEST))
    found = infer([View(first, _as_fraction(image, scan.mask).resampled(4))])[0].over(image)
    changed = resize((image.data[0] != scan.image[0]).to(image.data), scan.anatomy.shape[1:])
    near = dilate(changed > 0, REACH_CELLS).to(changed)
    anatomy = scan.anatomy.lerp(with_sides(found.anatomy, to_atlas), near)
    fractions = found.fractions.data
    fractions = scan.prior_fractions.lerp(fractions, resize(near, fractions.shape[1:]))
    tissue_prior = as_tissue_prior(anatomy)
    return replace(
        scan,
        image=image.data,
        tissue_prior=tissue_prior,
        anatomy=anatomy,
        prior_fractions=fractions,
    )
