"""Partial volume fractions: the prior says which tissues may mix, and the intensities how much."""

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.anatomy import ROW, rows_of
from brainseg_torch.core.filters import neighbour_mean, pick
from brainseg_torch.core.precision import must_be_smooth, recomputed
from brainseg_torch.core.regression import regress
from brainseg_torch.core.scan import Scan, most_probable, one_hot
from brainseg_torch.core.tissues import CSF, GM, VENTRICLE, WM, deep_gm_fraction
from brainseg_torch.nn.priors.local_weight import WeightNetwork

SAMPLE_MM, DESCRIBED_MM = 2.0, 4.0
THIN_MM = 2.0
PURITY = 8  # The power of its neighbourhood's fraction by which a voxel counts as pure.
ROUNDS, OUTLIER_SPREADS = 3, 2
LEAST_VARIANCE = 1e-4
LABEL_LEAD, LABEL_SHARPNESS = 0.002, 6


def pure_levels(scan: Scan, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The intensities (C, 4) of CSF, cortex, WM and deep GM, and the variance (C,) around them.

    They are fitted to the voxels that `prior` (3, ...) holds pure. A fit to all voxels would
    explain a widespread loss of tissue as a darker tissue, and so hide it. CSF is only pure in the
    ventricles: that of the sulci is mixed with vessels and membranes.
    """
    sample = scan.subsampled(SAMPLE_MM)
    is_fine = prior.shape[1:] == scan.mask.shape
    prior = (pick(prior, sample.mask.shape) if is_fine else sample.on_grid(prior)) * sample.mask
    ventricle = prior[CSF] * (sample.tissue_prior[VENTRICLE] + 0.3) / 1.3
    around = neighbour_mean(torch.stack([ventricle, prior[GM], prior[WM]]))
    purity = around.clamp_min(0.02) ** PURITY * sample.mask
    deep = prior[GM] * sample.deep_gm_fraction()
    design = torch.stack([prior[CSF], prior[GM], prior[WM], deep]).flatten(1)
    values, purity = sample.image.flatten(1), purity.flatten(1)
    weight = pure = (purity / (purity.sum(1, keepdim=True) + 1e-12)).sum(0)
    for _ in range(ROUNDS):  # Reweighted, to leave out the choroid plexus and lesions.
        levels = regress(design, values, weight)
        errors = (values - levels @ design).square()
        variance = errors @ weight / (weight.sum() + 1e-12) + LEAST_VARIANCE
        weight = pure / (1 + (errors / variance[:, None]).mean(0) / OUTLIER_SPREADS**2).square()
    return torch.cat([levels[:, :3], levels[:, GM, None] + levels[:, 3:]], 1), variance


def unmixed(prior: Tensor, intensity: Tensor, levels: Tensor, variance: Tensor) -> Tensor:
    """The linear least-squares update of fractions (K, ...) by a voxel's `intensity` (...).

    The intensity is the fractions' mean of the `levels` (K, ...), with an error of `variance`. The
    fractions vary about `prior` with a multinomial's covariance, so an absent tissue stays absent,
    and of three tissues the prior keeps the ratio that one intensity cannot tell.
    """
    expected = (prior * levels).sum(0)
    contrast = levels - expected
    covariance = prior * contrast
    gain = (intensity - expected) / ((covariance * contrast).sum(0) + variance)
    fractions = torch.addcmul(prior, covariance, gain).clamp_min(0)
    return fractions / (fractions.sum(0) + 1e-12)


def with_whole_nuclei(fractions: Tensor, posterior: Tensor, deep: Tensor) -> Tensor:
    """Where `deep` is 1, split GM from WM as the posterior does.

    A nucleus is a region, and no mixture: the thalamus is no smaller for the myelin in it.
    """
    solid = fractions[GM] + fractions[WM]
    sure = posterior[GM:].square()
    grey = solid * sure[0] / (sure.sum(0) + 1e-9)
    # Next to CSF the posterior says little about the other two.
    grey = fractions[GM].lerp(grey, deep * (1 - posterior[CSF]))
    return torch.stack([fractions[CSF], grey, (solid - grey).clamp_min(0)])


def _among_nuclei(scan: Scan) -> Tensor:
    """The share (...) of the expected GM that is a nucleus, the hippocampus or the amygdala."""
    if scan.anatomy is None:
        return deep_gm_fraction(scan.tissue_prior)
    nuclei = scan.anatomy[ROW["hippocampus"] : rows_of("deep_gm").stop].sum(0)
    return nuclei / (scan.anatomy[rows_of("cortex", "deep_gm")].sum(0) + 0.01)


def _led_by(fractions: Tensor, label: Tensor) -> Tensor:
    lead = ((fractions - label).amax(0) - (fractions * label).sum(0) + LABEL_LEAD).clamp_min_(0)
    return fractions.lerp(label, lead / (1 + lead))


def _led_by_any(fractions: Tensor, posterior: Tensor) -> Tensor:
    """Where two labels are nearly as probable, both contribute."""
    labels = torch.eye(len(fractions), device=fractions.device).to(fractions)[..., None, None, None]
    weights = (LABEL_SHARPNESS * (posterior + 1e-4).log()).softmax(0)
    blended = torch.zeros_like(fractions)
    for weight, label in zip(weights, labels, strict=True):
        blended = torch.addcmul(blended, weight, _led_by(fractions, label))
    return blended


def led_by_label(fractions: Tensor, posterior: Tensor) -> Tensor:
    """Where the labelled tissue lacks the largest fraction, give it just enough to have it."""
    if must_be_smooth():
        return recomputed(_led_by_any)(fractions, posterior)
    return _led_by(fractions, one_hot(most_probable(posterior), len(fractions)).to(fractions))


def unmixed_part(part: Scan, prior: Tensor, weight: Tensor, pure: tuple[Tensor, Tensor]) -> Tensor:
    """Fractions (3, ...) in part of a corrected scan, by each of its channels in turn.

    The prior's `weight` (...) multiplies the spread around the scan's `pure_levels`.
    """
    fractions, deep, local = part.on_grid(prior), part.deep_gm_fraction(), part.on_grid(weight)
    for image, (csf, cortex, white, nuclei), variance in zip(part.image, *pure, strict=True):
        levels = torch.stack(torch.broadcast_tensors(csf, cortex.lerp(nuclei, deep), white))
        fractions = unmixed(fractions, image, levels, local.square() * variance)
    return fractions


def unmix_scan(scan: Scan, prior: Tensor, weight: Tensor, posterior: Tensor | None) -> Tensor:
    """Fractions (3, X, Y, Z). With a `posterior`, the labelled tissue has the largest."""
    pure, nuclei = pure_levels(scan, prior), _among_nuclei(scan)

    def unmix(part: Scan) -> Tensor:
        fractions = unmixed_part(part, prior, weight, pure)
        if posterior is not None:
            labels = part.on_grid(posterior)
            fractions = with_whole_nuclei(fractions, labels, part.on_grid(nuclei))
            fractions = led_by_label(fractions, labels)
        return fractions * part.mask

    return scan.by_slab(unmix, 0)


class PriorUnmixing(nn.Module):
    """`unmix_scan` under a learned weight, which is high where intensities mislead.

    `prior_weight` multiplies it. Under 1, volumes are more sensitive and less steady.
    """

    def __init__(self, *, prior_weight: PositiveFloat = 1.0) -> None:
        super().__init__()
        self.weight, self.prior_weight = WeightNetwork(), prior_weight

    def forward(self, scan: Scan, log_bias: Tensor, prior: Tensor, posterior: Tensor) -> Tensor:
        """Fractions (3, X, Y, Z) from EM's bias field, its prior (3, ...) and its posterior."""
        # In a thick slice three tissues share most voxels, and one intensity cannot tell them.
        thickness = max(*scan.spacing_mm, THIN_MM) / THIN_MM
        weight = self.weight(scan, scan.subsampled(DESCRIBED_MM)) * self.prior_weight * thickness**2
        return unmix_scan(scan.corrected(log_bias), prior, weight, posterior)
