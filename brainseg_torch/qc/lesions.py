"""Look for tissue that is not healthy."""

import math

import torch

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur, neighbour_mean
from brainseg_torch.core.morphology import erode
from brainseg_torch.core.regression import regress
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import GM, VENTRICLE, merge_prior_classes
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.models.segmenter import Prepared
from brainseg_torch.preprocess.brain import TISSUE_PRIOR_MM

SMOOTHING_MM, ODD_SPREADS = 4, 6.5
# The prior network fits an image more closely, so its residuals have a smaller spread.
ODD_SPREADS_OF_NETWORK = 8.3


def abnormal_ml(scan: Scan) -> float:
    """The volume whose intensity the tissue prior does not explain, on one side of the head only.

    Normal deviations, such as iron in the pallidum, lie on both sides and cancel.
    """
    scan = scan.averaged(3).corrected()
    tissue_prior, position = scan.on_grid(scan.tissue_prior), scan.on_grid(scan.position)
    tissues = merge_prior_classes(tissue_prior)[1:]
    inside = erode(scan.mask & (tissue_prior[0] < 0.1)) & (tissue_prior[VENTRICLE] < 0.2)
    levels = regress(tissues, scan.image, inside)
    residual = scan.image - torch.tensordot(levels, tissues, 1)
    grid = Volume(torch.cat([residual, inside[None]]), torch.eye(4, dtype=torch.float64))
    to_voxels = regress(
        torch.cat([position, torch.ones_like(position[:1])]), grid.points_mm(), inside
    )
    mirrored = torch.cat([-position[:1], position[1:]])
    opposite = grid.sample(transform(to_voxels, mirrored), pad="zeros")
    weight = inside & (opposite[-1] > 0.9)
    if not weight.any():
        return 0.0
    sigma = [SMOOTHING_MM / mm for mm in scan.spacing_mm]
    difference = gaussian_blur((residual - opposite[:-1]) * weight, sigma)
    difference = (difference / (gaussian_blur(weight.to(residual), sigma) + 0.3))[:, weight].abs()
    spread = (1.4826 * difference.median(1, keepdim=True).values).clamp_min(0.01)
    limit = ODD_SPREADS if scan.anatomy is None else ODD_SPREADS_OF_NETWORK
    # Halved, because each such voxel's healthy mirror image differs by as much.
    return float((difference > limit * spread).any(0).sum()) * math.prod(scan.spacing_mm) / 2000


def wm_lesion_ml(prepared: Prepared) -> float:
    """The volume of WM whose intensity lies beyond GM's in some channel, in either hemisphere.

    It counts the cores of lesions only. It is 0 for a model that names no structures.
    """
    if prepared.anatomy is None:
        return 0.0
    scan, white = prepared.scan.subsampled(TISSUE_PRIOR_MM).corrected(), prepared.anatomy[ROW["wm"]]
    inside = erode(scan.mask & (scan.on_grid(white) > 0.5))
    if not inside.any():
        return 0.0
    values = scan.image[:, inside]
    normal = values.median(1, keepdim=True).values
    step = scan.levels[GM, :, None] - normal
    limit = torch.where(step < -0.04, 1.1 * step.clamp_max(-0.2), 1.1 * step.clamp_min(0.3))
    odd = inside.masked_scatter(inside, ((values - normal) / limit > 1).any(0))
    cores = odd & (neighbour_mean(odd.float()) > 0.5)
    return float(cores.sum()) * math.prod(scan.spacing_mm) / 1000
