"""Figures that tell whether a segmentation can be trusted, and the warnings they drive."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF, GM, TISSUES, WM, merge_sketch
from brainseg_torch.models.segmenter import Segmentation
from brainseg_torch.nn.likelihoods.moments import moments
from brainseg_torch.report.lesions import abnormal_ml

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


def _cut_sides(segmentation: Segmentation, shape: torch.Size) -> list[str]:
    """The faces of the field of view that cut through more of the brain than its stem."""
    brain, box = segmentation.prepared.brain, segmentation.prepared.box
    spacing_mm, sides = segmentation.prepared.scan.spacing_mm, []
    for axis in range(3):
        area_cm2 = math.prod(spacing_mm) / spacing_mm[axis] / 100
        for end, at_edge in enumerate((box[axis].start == 0, box[axis].stop == shape[axis])):
            if at_edge and brain.select(axis, -end).sum() * area_cm2 > 20:
                sides.append(SIDES[2 * axis + end])
    return sides


def measure_quality(
    segmentation: Segmentation, shape: torch.Size, classes: tuple[str, ...]
) -> dict[str, Any]:
    """The `quality` section of a summary. docs/outputs.md explains each figure."""
    prepared, estimate = segmentation.prepared, segmentation.estimate
    sample = replace(prepared.scan, mask=estimate.mask).subsampled(3)
    first = sample.first_posterior()
    final = pick(estimate.posterior, sample.mask.shape) if classes == TISSUES else first
    sketch = merge_sketch(sample.sketch)[1:] * sample.mask
    pure_csf = sample.in_ventricle() * sample.mask + first[CSF] / 1000
    gain = sample.on_grid(estimate.log_bias)[0][sample.mask].exp().sort().values
    linear = prepared.alignment.matrix[:3, :3]
    left, stretch, right = torch.linalg.svd(linear)
    figures = {
        "contrast_to_noise": _contrast_to_noise(sample, first, WM),
        "csf_contrast_to_noise": _contrast_to_noise(
            sample, torch.stack([pure_csf, *first[GM:]]), CSF
        ),
        "sharpness": _sharpness(sample),
        "bias_range": gain[len(gain) * 99 // 100] / gain[len(gain) // 100],
        "atlas_fit": prepared.alignment.fit,
        "atlas_rotation_degrees": (((left @ right).trace() - 1) / 2).clamp(-1, 1).acos().rad2deg(),
        "atlas_stretch": stretch.max() / stretch.min(),
        "sketch_certainty": sketch.square().sum() / sketch.sum(),
        "sketch_agreement": torch.cosine_similarity(
            final[GM:].flatten(1), sketch[GM:].flatten(1)
        ).min(),
        "mask_in_brain": sketch.sum() / sample.mask.sum(),
        "last_change": torch.zeros(()) if estimate.change is None else estimate.change,
        "abnormal_ml": abnormal_ml(prepared.scan),
        "brain_ml": (estimate.mask | prepared.lesion).sum()
        * math.prod(prepared.scan.spacing_mm)
        / 1000,
    }
    quality: dict[str, Any] = {
        name: round(float(value), 4) if math.isfinite(value) else 0.0
        for name, value in figures.items()
    }
    shares = final.sum((1, 2, 3)) / final.sum()
    quality["plausible_volumes"] = bool(
        750 < quality["brain_ml"] < 2400 and 0.3 < shares[GM] < 0.72 and 0.18 < shares[WM] < 0.52
    )
    quality["converged"] = quality["last_change"] < 0.03
    quality["cut_off"] = _cut_sides(segmentation, shape)
    quality["channel_coverage"] = [round(share, 4) for share in prepared.coverage]
    return quality


def warnings_from(quality: dict[str, Any], spacing_mm: tuple[float, ...]) -> list[str]:
    """Plain words for each figure that is out of bounds."""
    q = quality
    checks = [
        (
            q["atlas_fit"] < 0.82 or q["atlas_rotation_degrees"] > 50 or q["atlas_stretch"] > 1.45,
            "The brain fits the atlas badly. The header's orientation or voxel size may be wrong, "
            "or the brain was not found. Check the mask.",
        ),
        (
            q["sketch_certainty"] < 0.535 or q["sketch_agreement"] < 0.7,
            "The intensities do not form the pattern of brain tissue. Look for motion, noise or "
            "an unusual contrast.",
        ),
        (
            q["contrast_to_noise"] < 1.7,
            f"Grey and white matter are only {q['contrast_to_noise']:.1f} standard deviations "
            "apart. With so little contrast, or so much noise, their border is unreliable.",
        ),
        (
            q["bias_range"] > 3,
            f"The bias field varies {q['bias_range']:.1f}-fold. Check the corrected image.",
        ),
        (q["sharpness"] < 0.24, "The image is so blurred that the cortex cannot be resolved."),
        (
            q["csf_contrast_to_noise"] < 1.2,
            "CSF and grey matter have nearly the same intensity, so their border is unreliable.",
        ),
        (q["mask_in_brain"] < 0.85, "Much of the mask does not look like brain. Check the mask."),
        (not q["converged"], "The tissue model did not converge. Check the labels."),
        (
            q["abnormal_ml"] > 1,
            "Some tissue has outlier intensities, as a tumour, an infarct or another lesion would. "
            "It may be mislabelled. Pass --lesion to keep it out of the volumes.",
        ),
        (
            q["cut_off"],
            f"The field of view cuts off the brain ({', '.join(q['cut_off'])}), so the volumes "
            "are too small.",
        ),
        (
            not q["plausible_volumes"],
            f"The volumes are implausible for a whole brain ({q['brain_ml']:.0f} ml in all), or "
            "so are the tissues' shares.",
        ),
        (
            max(spacing_mm) > 5.5,
            f"Slices of {max(spacing_mm):.1f} mm mix the tissues, so the labels are coarse.",
        ),
    ]
    checks += [
        (
            share < 0.95,
            f"Channel {number} covers {share:.0%} of the brain. The rest relies on the first.",
        )
        for number, share in enumerate(q["channel_coverage"], 2)
    ]
    return [message for failed, message in checks if failed]
