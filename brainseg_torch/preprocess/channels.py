"""Align a further contrast of the same head to the first."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainseg_torch.core.filters import pick
from brainseg_torch.core.morphology import dilate, erode, seeded_pieces
from brainseg_torch.core.tissues import GM, merge_prior_classes, prior_tissues
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.matching import GRID_MM, Fixed, Moving, Verdict, intensity_basis

BLANK_SPREAD = 1e-3  # Of a standardised image.


@dataclass(frozen=True)
class Channel:
    """A contrast on the first one's grid.

    Attributes:
        values: (X, Y, Z).
        matrix: The rigid transform (4, 4) from the first one's world to its own.
        coverage: The fraction of the brain's tissue for which it has data.
        match: Whether it shows the same head as the first.
    """

    values: Tensor
    matrix: Tensor
    coverage: float
    match: Verdict = "same"


def _padding(image: Volume) -> Tensor:
    """Where (X, Y, Z) the image is padding: one dark value, connected to its grid's edge."""
    values = image.data[0].detach()
    some = values.flatten()[:: max(values.numel() // 100_000, 1) | 1].sort().values
    lag = max(len(some) // 50, 1)
    repeated = some[lag:][(some[lag:] == some[:-lag]) & (some[lag:] < some[-lag] / 4)]
    # The padding value is above 0 if interpolation has left negative values in the scan.
    is_blank = values <= (repeated[0] if len(repeated) else some[0]) + BLANK_SPREAD
    solid = image.with_data(is_blank[None].to(values)).resampled(GRID_MM).data[0] > 0.9
    edge = torch.ones_like(solid)
    edge[1:-1, 1:-1, 1:-1] = False  # A FLAIR's ventricles can be 0 too, but they are enclosed.
    outer = pick(dilate(seeded_pieces(erode(solid), edge, 1), 2), values.shape)
    return is_blank & (outer | _whole_slices(is_blank))


def _whole_slices(mask: Tensor) -> Tensor:
    x, y, z = (mask.all(axes, keepdim=True) for axes in ((1, 2), (0, 2), (0, 1)))
    return x | y | z


def _gaps(padding: Tensor, coarse: Volume, tissue: Volume) -> Tensor:
    """The padding that lies deep in tissue, and the voxels that resampling has mixed with it.

    The rest is the edge of a stripped scan, where a zero is no worse than a prediction.
    """
    expected = tissue.sample(coarse.points_mm(), pad="zeros")[0] > 0.5
    near = pick(dilate(erode(coarse.data[0] > 0.9) & expected, 3), padding.shape)
    return _whole_slices(padding) | (dilate(padding) & near)


def align_channel(
    first: Volume, mask: Tensor, tissue_prior: Volume, other: Volume, own: Volume
) -> Channel:
    """Resample `other`, which has its `own` tissue prior, onto `first`'s grid.

    The two tissue priors give a rigid start in any pair of contrasts. It is refined until `first`
    best predicts `other`. That prediction also fills what `other` lacks: beyond its field of view,
    and where it is padded with zeros.
    """
    padding = _padding(other)
    fixed = Fixed(first, mask, tissue_prior.with_data(merge_prior_classes(tissue_prior.data)))
    coarse = other.with_data(padding[None].to(other.data)).resampled(GRID_MM)
    valid = coarse.with_data(
        erode(coarse.data[0] < 0.1)[None].to(other.data)
    )  # After blurring too.
    moving = Moving(other, own.with_data(merge_prior_classes(own.data)), valid)
    (matrix, curve, _), verdict = fixed.compare(moving)
    if (transform(matrix, fixed.points) - fixed.points).norm(dim=0).mean() < 0.4:
        matrix = torch.eye(4)  # Interpolation would blur more than this motion does.
    tissue = tissue_prior.with_data(prior_tissues(tissue_prior.data.detach())[GM:].sum(0)[None])
    carried = Volume(tissue.data, matrix.detach().cpu().double() @ tissue.affine)
    states = other.with_data(1 + (~_gaps(padding, coarse, carried))[None].to(other.data))
    moved = transform(matrix, first.points_mm())
    state = states.sample(moved, mode="nearest", pad="zeros")[0]  # Out of view, padding or data.
    aligned, missing = other.sample(moved)[0], (state == 0) | ((state == 1) & mask)
    aligned[missing] = curve @ intensity_basis(first.data[0, missing])
    weight = tissue.onto(first).data[0] * mask
    return Channel(aligned, matrix, float(1 - (weight * missing).sum() / weight.sum()), verdict)
