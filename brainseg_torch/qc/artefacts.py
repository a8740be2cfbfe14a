"""Measures of artefacts in a scan, and of anatomy that the model was not made for.

They use only the raw image, the tissue prior and the initial fit, so they are the same for every
method.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.filters import coarser, gaussian_blur, neighbour_mean, pick, resize
from brainseg_torch.core.morphology import bounding_box, dilate, erode
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.core.tissues import CORTEX, CSF, GM, OUTER_CSF, PRIOR_WM, VENTRICLE, WM
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.models.segmenter import Prepared
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.sides import side_brightness

HEAD_MM = 4  # The grid on which the whole head is looked at.
PATCH_MM = 9
FLAT_WITHIN = math.cos(math.radians(8))


def clipped_fraction(raw: Tensor, sample: Scan) -> Tensor:
    """The fraction of GM and WM that is saturated at the highest value."""
    values = pick(raw, sample.mask.shape)
    tissue = sample.mask & (sample.tissue_prior[CORTEX:].sum(0) > 0.5)
    return ((values == values[sample.mask].max()) & tissue).sum() / tissue.sum()


def histogram_unevenness(values: Tensor) -> Tensor:
    """How far the histogram is from flat. It is near 0 after histogram equalisation."""
    values = values[values > values.min()]
    values = values[:: len(values) // 30_000 + 1].sort().values
    steps = values[(torch.linspace(0.03, 0.97, 48, device=values.device) * len(values)).long()]

    def spread(series: Tensor) -> Tensor:
        return (series - series[0]) / (series[-1] - series[0])

    ranks = (torch.searchsorted(values, steps, right=right) for right in (False, True))
    return torch.minimum(*((spread(steps) - spread(rank)).abs().max() for rank in ranks))


def ripple(scan: Scan) -> float:
    """The ripple along the worst axis, over the next worst. Ghosting affects one axis only.

    Ripple is the second derivative of WM intensity along an axis, averaged along the other two.
    Ghosts cause it along the phase-encoding axis.
    """
    shape = coarser(scan.mask.shape, scan.spacing_mm, 2)
    white = pick(scan.mask, shape) & (resize(scan.tissue_prior[PRIOR_WM], shape) > 0.85)
    if not white.any():
        return 0.0
    spacing = [
        mm * old / new for mm, old, new in zip(scan.spacing_mm, scan.mask.shape, shape, strict=True)
    ]
    box = bounding_box(white)
    image, white, sizes = resize(scan.image[0], shape, box).log(), white[box], []
    for axis, length in enumerate(white.shape):
        if spacing[axis] > 2.6 or length * spacing[axis] < 50:
            continue
        before, here, after = (white.narrow(axis, start, length - 2) for start in range(3))
        inside = before & here & after
        patches = [
            size if other == axis else max(round(size * mm / PATCH_MM), 1)
            for other, (size, mm) in enumerate(zip(inside.shape, spacing, strict=True))
        ]
        total, weight = (
            resize(v, patches) for v in (image.diff(2, axis) * inside, inside.to(image))
        )
        if (weight > 0.7).sum() > 50:
            sizes.append(float((total / weight)[weight > 0.7].abs().median()))
    return max(sizes) / (sorted(sizes)[-2] + 0.005) if len(sizes) > 1 else 0.0


def air_ghosts(head: Tensor, brain: Tensor, blank: Tensor) -> float:
    """How much brighter the air beside the brain is along one axis than along another."""
    if blank.sum() > 0.95 * (~brain).sum():
        return 0.0
    body, levels = dilate(gaussian_blur(head, [0.8] * 3) > 0.4, 2), []
    for axis in range(3):
        lines = brain.any(axis)
        values, solid, empty = (each.movedim(axis, -1)[lines] for each in (head, body, blank))
        passed = solid.cumsum(1)
        air = ((passed == 0) | (passed == passed[:, -1:])) & ~solid & ~empty
        if air.sum() > 200:
            levels.append(float(values[air].median()))
    return max(levels) - min(levels) if levels else 0.0


def blanked_cm2(head: Volume, brain: Tensor, blank: Tensor) -> Tensor:
    """The area in which zeroed voxels cut the brain. In a stripped brain, its largest flat face."""
    area_cm2 = math.prod(head.spacing_mm) ** (2 / 3) / 100
    if not brain.any():  # A mask thinner than this grid.
        return brain.sum()
    has_scalp = (head.data[0] > 0.3).sum() > 1.3 * brain.sum()
    box = bounding_box(brain, (3, 3, 3))
    brain, blank = brain[box], blank[box]
    edge = brain & dilate(~brain)
    touching = edge & dilate(blank)
    if has_scalp and touching.sum() < 0.45 * edge.sum():
        return touching.sum() * area_cm2
    smooth = gaussian_blur(brain.to(head.data), [4 / mm for mm in head.spacing_mm])
    slope = torch.stack(torch.gradient(smooth, spacing=list(head.spacing_mm)))
    normals = functional.normalize(slope[:, touching], dim=0)
    alike = (normals[:, ::12].T @ normals > FLAT_WITHIN).sum(1)
    return functional.pad(alike, (0, 1)).max() * area_cm2


def one_sided_loss_ml(head: Volume, brain: Tensor, matrix: Tensor) -> Tensor:
    """How much more brain one side of the atlas's midline has than the other, within the view."""
    inside = head.with_data(brain[None].to(head.data))
    matrix, mirror = matrix.cpu(), torch.diag(torch.tensor([-1.0, 1, 1, 1]))
    points = transform(head.affine, brain.nonzero().T.to(head.data))
    twins = transform(matrix.inverse() @ mirror.to(matrix) @ matrix, points)
    lost = inside.with_data(1 - inside.data).sample(twins, pad="zeros")[0]
    voxel_ml = abs(float(head.affine.det())) / 1000
    return (lost * transform(matrix, points)[0].sign()).sum().abs() * voxel_ml


def bright_vessel_fraction(sample: Scan) -> Tensor:
    """In a T1-weighted scan, the fraction of thin structures that are far brighter than WM."""
    mask, image = sample.mask, sample.corrected().image[0] / sample.levels[WM, 0]
    cortex, white = (
        image[mask & (sample.tissue_prior[k] > 0.6)].median() for k in (CORTEX, PRIOR_WM)
    )
    total, weight = gaussian_blur(
        torch.stack([image * mask, mask]), [4 / mm for mm in sample.spacing_mm]
    )
    noise = 1.4826 * (image[mask & (sample.tissue_prior[PRIOR_WM] > 0.6)] - white).abs().median()
    bright = mask & (image > (1 + 4 * noise).clamp_min(1.3)) & (image * weight > 1.4 * total)
    return bright.sum() / mask.sum() * (cortex < 0.93 * white)


def ventricle_fraction(sample: Scan) -> Tensor:
    """The fraction of the brain that is ventricle, with any other wide and deep pool of CSF."""
    csf, grey = sample.levels[[CSF, GM], 0]
    is_csf = (neighbour_mean(sample.corrected().image[0]) - grey) / (csf - grey) > 0.5
    is_csf |= sample.tissue_prior[OUTER_CSF] + sample.tissue_prior[VENTRICLE] > 0.5
    pools = dilate(erode(is_csf & sample.mask)) & erode(sample.mask, 4)
    pools &= (csf / grey - 1).abs() > 0.25
    return sample.tissue_prior[VENTRICLE].maximum(pools)[sample.mask].mean()


def _with_findings(sample: Scan, prepared: Prepared) -> Scan:
    """Very large ventricles may have been taken for pathology."""
    if prepared.pathology is None:
        return sample
    return replace(
        sample, mask=sample.mask | (pick(prepared.pathology.numbers, sample.mask.shape) > 0)
    )


def measure_artefacts(raw: Volume, prepared: Prepared, sample: Scan) -> dict[str, Tensor | float]:
    """The metrics, given the first image as it was read and a 3 mm sample of its scan."""
    shape, device = coarser(raw.shape, raw.spacing_mm, HEAD_MM), sample.image.device
    values = pick(raw.data[0], shape).to(device)
    brain = torch.zeros(raw.shape, dtype=torch.bool, device=device)
    brain[prepared.box] = prepared.brain
    brain, level = pick(brain, shape), standardise(values)
    blank = dilate(erode(level == 0))
    brain &= ~blank
    head = raw.with_data((level / level[brain].mean())[None])
    matrix, around = prepared.alignment.matrix, head.data[0][dilate(brain) & ~brain]
    return {
        "clipped_share": clipped_fraction(raw.data[0][prepared.box].to(device), sample),
        "histogram_unevenness": histogram_unevenness(values),
        "ripple": ripple(prepared.scan),
        "air_ghosts": air_ghosts(head.data[0], brain, blank),
        "blanked_cm2": blanked_cm2(head, brain, blank),
        "one_sided_loss_ml": one_sided_loss_ml(head, brain, matrix),
        "side_brightness": side_brightness(sample),
        "bright_vessel_share": bright_vessel_fraction(sample),
        "skull_brightness": around.quantile(0.7) if len(around) else 0.0,
        "stripped": is_stripped(head, brain),
        "ventricle_share": ventricle_fraction(_with_findings(sample, prepared)),
        "atlas_scale": 1 / matrix.cpu().det(),
    }
