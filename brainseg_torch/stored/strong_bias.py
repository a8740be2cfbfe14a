"""Find and divide out a bias field that is strong enough to mislead the networks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from brainseg_torch.core.filters import coarser, pick, resize
from brainseg_torch.core.morphology import bounding_box, erode
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import DARKEST
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.prepared import Prepared
from brainseg_torch.nn.batches import bare_scans
from brainseg_torch.nn.bias.basis import BiasField
from brainseg_torch.nn.bias.slopes import fit_to_slopes
from brainseg_torch.nn.likelihoods.gaussian import GaussianMixture
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.preprocess.brain import LOCALISER_MM, Localiser
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.sides import MOST_SIDE_BRIGHTNESS, side_brightness

# A field that is fitted without a prior is used between these powers of the limit. It tends to be a
# little weaker than the initial fit's, and a very strong one is too far off at the brain's edge.
WEAKEST, STRONGEST = 0.95, 2
# Without a prior, EM takes a large cavity for bias, and the slopes do not. So where the two log
# fields differ by more than this, as a standard deviation, the initial fit finds the field.
MOST_STRAY = 0.06
FEWEST_SAMPLES = 500  # About 100 ml of brain.


def bias_range(scan: Scan) -> Tensor:
    """The ratio of the 99th to the 1st percentile of the first channel's bias field."""
    field = scan.log_bias[0].detach()
    inside = field[pick(scan.mask, field.shape)].sort().values
    return (
        (inside[len(inside) * 99 // 100] - inside[len(inside) // 100]).exp()
        if len(inside)
        else field.new_ones(())
    )


class RoughField(NamedTuple):
    """A log bias field, its `bias_range`, and how far it `strayed` from the fit to the slopes."""

    log_bias: Volume
    ratio: Tensor
    strayed: Tensor


def _fitted_without_prior(sample: Volume, brain: Tensor) -> RoughField:
    """EM with three Gaussians, which starts from a robust fit to the log image's slopes."""
    image = (sample.data * brain.sum() / (sample.data * brain).sum()).clamp_min(DARKEST)
    (scan,) = bare_scans(image[None], brain[None, None], sample.spacing_mm)
    scan = replace(scan, log_bias=fit_to_slopes(image[0].log(), brain)[None])
    values, inside = scan.corrected().image, brain.to(image).view(1, -1)
    _, mean, variance = moments(values.flatten(1), inside)
    centres = torch.linspace(-1.5, 1, 3, dtype=values.dtype, device=values.device)
    scores = (values - mean) * variance.rsqrt() - centres[:, None, None, None]
    bias = BiasField(cutoff_mm=60, stiffness_mm=12)
    em = ExpectationMaximisation(likelihood=GaussianMixture(), bias=bias, iterations=5, tolerance=0)
    em.to(values).requires_grad_(False)
    field = em.fit(scan, values.new_zeros(()), (-10 * scores.square()).softmax(0) * brain).log_bias
    strayed = moments((field - scan.log_bias).flatten(1), inside)[2].sqrt().squeeze()
    return RoughField(sample.with_data(field), bias_range(replace(scan, log_bias=field)), strayed)


def rough_field(
    localiser: Localiser, image: Volume, mask: Tensor | None, lesion: Tensor | None
) -> RoughField | None:
    """The field in the brain's box, from voxels 6 mm apart. None if there are too few."""
    voxels = pick(image.data[0], coarser(image.shape, image.spacing_mm, LOCALISER_MM / 2))
    head = image.with_data(standardise(voxels)[None])
    shape = coarser(head.shape, head.spacing_mm, LOCALISER_MM)
    sample = head.with_data(pick(head.data, shape))
    brain = localiser(head).data[0] > 0 if mask is None else mask
    brain = erode(pick(brain, shape)) & (sample.data[0] > 0)
    if lesion is not None:
        brain &= ~pick(lesion, shape)
    if brain.sum() < FEWEST_SAMPLES:
        return None
    box = bounding_box(brain, (3, 3, 3))
    return _fitted_without_prior(sample.crop(box), brain[box])


def obvious_field(
    localiser: Localiser,
    image: Volume,
    mask: Tensor | None,
    lesion: Tensor | None,
    limit: float,
) -> Volume | None:
    """The `rough_field`, if it is about as strong as `limit` or more, and can be trusted.

    It needs no tissue prior, so it spares most scans with a strong field a pass of the network.
    """
    if (rough := rough_field(localiser, image, mask, lesion)) is None:
        return None
    is_strong = (limit**WEAKEST <= rough.ratio) & (rough.ratio < limit**STRONGEST)
    return rough.log_bias if is_strong & (rough.strayed < MOST_STRAY) else None


def divide_out(image: Volume, field: Volume) -> Volume:
    """The image, standardised and divided by a log bias field that covers the brain's box."""
    gain = field.with_data((-field.data).exp()).onto(image).data
    return image.with_data(standardise(image.data[0]) * gain)


@dataclass(frozen=True, kw_only=True)
class Divided(Prepared):
    """A scan whose image may have been divided by a log bias field (C, ...) beforehand."""

    removed_bias: Tensor | None = None

    def whole_log_bias(self, fitted: Tensor) -> Tensor:
        removed = self.removed_bias
        return fitted if removed is None else fitted + resize(removed, fitted.shape[1:])


def is_lopsided(scan: Scan) -> bool:
    """Whether the hemispheres differ grossly, as when CSF has replaced one."""
    return bool(side_brightness(scan.subsampled(3)) > MOST_SIDE_BRIGHTNESS)


def with_removed_bias(prepared: Prepared, image: Volume, field: Volume) -> Prepared:
    """Record the log bias field that the first channel, `image`, was divided by.

    Like any other, it gets a mean of 0 in the brain. The scan's scale is arbitrary.
    """
    scan = prepared.scan
    removed = field.onto(image.crop(prepared.box).with_data(scan.log_bias)).data
    inside = pick(scan.mask, removed.shape[1:])
    removed = removed - (removed * inside).sum() / inside.sum().clamp_min(1)
    removed = nn.functional.pad(removed, (0,) * 6 + (0, len(scan.image) - 1))
    kind = type(prepared) if isinstance(prepared, Divided) else Divided
    return replace(kind(**vars(prepared)), removed_bias=removed)
