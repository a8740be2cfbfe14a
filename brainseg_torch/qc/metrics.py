"""Metrics that tell whether a segmentation can be trusted."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.devices import to_host
from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.threads import in_threads
from brainseg_torch.core.tissues import CSF, GM, TISSUES, WM, merge_prior_classes
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.segmenter import Prepared, Segmentation
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.nn.likelihoods.noise import noise_level
from brainseg_torch.preprocess.orientation import rotation_and_stretch
from brainseg_torch.qc.artefacts import measure_artefacts
from brainseg_torch.qc.lesions import abnormal_ml, wm_lesion_ml
from brainseg_torch.qc.limits import LIMITS

SIDES = ("left", "right", "back", "front", "bottom", "top")


def _contrast_to_noise(sample: Scan, posterior: Tensor, other: int) -> Tensor:
    """How many within-tissue standard deviations another tissue lies from GM."""
    _, means, covariances = moments(sample.corrected().image.flatten(1), posterior.flatten(1))
    step = means[other] - means[GM]
    return (step @ torch.linalg.solve((covariances[GM] + covariances[WM]) / 2, step)).sqrt()


def _sharpness(sample: Scan) -> Tensor:
    """How much voxels one sample apart differ, against voxels three apart. Blur lowers it."""

    def change(lag: int) -> Tensor:
        image, mask = sample.image[0], sample.mask
        steps = [(image - image.roll(lag, axis))[mask & mask.roll(lag, axis)] for axis in range(3)]
        return torch.cat(steps).square().mean()

    return change(1) / change(3)


def _cut_sides(prepared: Prepared, shape: torch.Size) -> list[str]:
    """The faces of the field of view that cut through more of the brain than its stem."""
    brain, box = prepared.brain, prepared.box
    spacing_mm, sides = prepared.scan.spacing_mm, []
    for axis in range(3):
        area_cm2 = math.prod(spacing_mm) / spacing_mm[axis] / 100
        for end, at_edge in enumerate((box[axis].start == 0, box[axis].stop == shape[axis])):
            if at_edge and brain.select(axis, -end).sum() * area_cm2 > 20:
                sides.append(SIDES[2 * axis + end])
    return sides


def measure_quality(
    segmentation: Segmentation, raw: Volume, classes: tuple[str, ...]
) -> dict[str, Any]:
    """The `quality` section of a summary. docs/outputs.md explains each metric."""
    prepared, estimate = segmentation.prepared, segmentation.estimate
    # Use the scan's own first prior. The first model's structure network predicts a brain in any
    # image, and longitudinal visits share their prior.
    scan = replace(prepared.scan, tissue_prior=prepared.initial_prior, prior_fractions=None)
    sample = replace(scan, mask=estimate.mask).subsampled(3)
    first = sample.initial_posterior()
    final = pick(estimate.posterior, sample.mask.shape) if classes == TISSUES else first
    brain_voxels = (estimate.mask | prepared.lesion).sum()
    # The metrics come from small samples and many decisions, each of which would wait for a GPU.
    prepared, log_bias, change = (
        replace(prepared, scan=scan),
        segmentation.log_bias,
        estimate.change,
    )
    prepared, sample, first, final, brain_voxels, log_bias, change = to_host(
        (prepared, sample, first, final, brain_voxels, log_bias, change)
    )
    tissue_prior = merge_prior_classes(sample.tissue_prior)[1:] * sample.mask
    pure_csf = sample.in_ventricle() * sample.mask + first[CSF] / 1000
    gain = sample.on_grid(log_bias)[0][sample.mask].exp().sort().values
    degrees, stretch = rotation_and_stretch(prepared.alignment)
    levels = prepared.scan.levels[:, 0]
    # The initial fit's field is soft under the prior network, and takes part of a lesion for bias.
    is_soft = scan.anatomy is not None and log_bias.any()
    stiffer = replace(prepared.scan, log_bias=estimate.log_bias.cpu()) if is_soft else prepared.scan
    slowest: list[Callable[[], Mapping[str, Tensor | float]]] = [
        lambda: {"abnormal_ml": abnormal_ml(stiffer), "wm_lesion_ml": wm_lesion_ml(prepared)},
        lambda: measure_artefacts(raw, prepared, sample),
    ]
    lesions, artefacts = in_threads(lambda measure: measure(), slowest, raw.data)
    figures: dict[str, Tensor | float] = {
        "contrast_to_noise": _contrast_to_noise(sample, first, WM),
        "csf_contrast_to_noise": _contrast_to_noise(
            sample, torch.stack([pure_csf, *first[GM:]]), CSF
        ),
        "noise_to_contrast": noise_level(prepared.scan.middle()),
        "sharpness": _sharpness(sample),
        "bias_range": gain[len(gain) * 99 // 100] / gain[len(gain) // 100],
        "atlas_fit": prepared.alignment.fit,
        "atlas_rotation_degrees": degrees,
        "atlas_stretch": stretch,
        "sketch_certainty": tissue_prior.square().sum() / tissue_prior.sum(),
        "sketch_agreement": torch.cosine_similarity(
            final[GM:].flatten(1), tissue_prior[GM:].flatten(1)
        ).min(),
        "mask_in_brain": tissue_prior.sum() / sample.mask.sum(),
        "last_change": 0.0 if change is None else change,
        **lesions,
        "brain_ml": brain_voxels * math.prod(prepared.scan.spacing_mm) / 1000,
        "grey_over_white": levels[GM] / levels[WM],
        "csf_over_white": levels[CSF] / levels[WM],
        **artefacts,
    }
    quality: dict[str, Any] = {
        name: round(float(value), 4) if math.isfinite(value) else 0.0
        for name, value in figures.items()
    }
    fractions = final.sum((1, 2, 3)) / final.sum()
    quality["plausible_volumes"] = bool(
        LIMITS["brain_ml"].excess(quality["brain_ml"]) < 0
        and 0.3 < fractions[GM] < 0.72
        and 0.18 < fractions[WM] < 0.52
    )
    quality["stripped"] = bool(quality["stripped"])
    quality["converged"] = quality["last_change"] < LIMITS["last_change"].high
    quality["cut_off"] = _cut_sides(prepared, raw.shape)
    quality["channel_coverage"] = [round(fraction, 4) for fraction in prepared.coverage]
    quality["channel_match"] = list(prepared.matches)
    return quality
