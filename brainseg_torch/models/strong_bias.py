"""Find and divide out a bias field that is strong enough to mislead the networks."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from brainseg_torch.core.filters import coarser, pick
from brainseg_torch.core.morphology import bounding_box, erode
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import DARKEST
from brainseg_torch.core.volume import Volume
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.prepared import Prepared
from brainseg_torch.nn.batches import bare_scans
from brainseg_torch.nn.bias.basis import BiasField, PolynomialBiasField
from brainseg_torch.nn.likelihoods.gaussian import GaussianMixture
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.preprocess.brain import LOCALISER_MM, BrainExtractor
from brainseg_torch.preprocess.intensity import standardise

# A field that is fitted without a prior counts as strong from this power of the limit, since it
# tends to be a little weaker than the initial fit's.
WITHOUT_PRIOR = 0.9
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


def _fitted_without_prior(sample: Volume, brain: Tensor) -> Scan:
    """EM with three Gaussians. It starts from a quadratic fit to the log intensities themselves."""
    image = (sample.data * brain.sum() / (sample.data * brain).sum()).clamp_min(DARKEST)
    (scan,) = bare_scans(image[None], brain[None, None], sample.spacing_mm)
    weight = brain * image.clamp_max(1).square()  # Or dark ventricles would pull the field down.
    scan = replace(
        scan, log_bias=PolynomialBiasField(degree=2)(image.log(), weight, scan.spacing_mm)
    )
    values = scan.corrected().image
    _, mean, variance = moments(values.flatten(1), brain.to(values).view(1, -1))
    centres = torch.linspace(-1.5, 1, 3, dtype=values.dtype, device=values.device)
    scores = (values - mean) * variance.rsqrt() - centres[:, None, None, None]
    bias = BiasField(cutoff_mm=60, stiffness_mm=12)
    em = ExpectationMaximisation(likelihood=GaussianMixture(), bias=bias, iterations=5, tolerance=0)
    em.to(values).requires_grad_(False)
    fit = em.fit(scan, values.new_zeros(()), (-10 * scores.square()).softmax(0) * brain)
    return replace(scan, log_bias=fit.log_bias)


def obvious_field(
    extractor: BrainExtractor,
    image: Volume,
    mask: Tensor | None,
    lesion: Tensor | None,
    limit: float,
) -> Volume | None:
    """A rough log bias field in the brain's box, if its `bias_range` is near `limit` or over it.

    It needs no tissue prior, so it spares most scans with a strong field a pass of the network.
    """
    voxels = pick(image.data[0], coarser(image.shape, image.spacing_mm, LOCALISER_MM / 2))
    head = image.with_data(standardise(voxels)[None])
    shape = coarser(head.shape, head.spacing_mm, LOCALISER_MM)
    sample = head.with_data(pick(head.data, shape))
    brain = extractor.localise(head).data[0] > 0 if mask is None else mask
    brain = erode(pick(brain, shape)) & (sample.data[0] > 0)
    if lesion is not None:
        brain &= ~pick(lesion, shape)
    if brain.sum() < FEWEST_SAMPLES:
        return None
    box = bounding_box(brain, (3, 3, 3))
    scan = _fitted_without_prior(sample := sample.crop(box), brain[box])
    return sample.with_data(scan.log_bias) if bias_range(scan) >= limit**WITHOUT_PRIOR else None


def divide_out(image: Volume, field: Volume) -> Volume:
    """The image, standardised and divided by a log bias field that covers the brain's box."""
    gain = field.with_data((-field.data).exp()).onto(image).data
    return image.with_data(standardise(image.data[0]) * gain)


def with_removed_bias(prepared: Prepared, image: Volume, field: Volume) -> Prepared:
    """Record the log bias field that the first channel, `image`, was divided by.

    Like any other, it gets a mean of 0 in the brain. The scan's scale is arbitrary.
    """
    scan = prepared.scan
    removed = field.onto(image.crop(prepared.box).with_data(scan.log_bias)).data
    inside = pick(scan.mask, removed.shape[1:])
    removed = removed - (removed * inside).sum() / inside.sum().clamp_min(1)
    removed = nn.functional.pad(removed, (0,) * 6 + (0, len(scan.image) - 1))
    return replace(prepared, removed_bias=removed)
