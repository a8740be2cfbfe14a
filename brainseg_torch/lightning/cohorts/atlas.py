"""Average label maps into an atlas."""

import torch
from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.preprocess.atlas import ATLAS_SHAPE, in_atlas_space


def splat(fractions: Tensor, position: Tensor) -> Tensor:
    """Carry a scan's class fractions (1 + K, ...) to where `position` puts them in the atlas.

    This is the adjoint of sampling the atlas at `position`, so it needs no inverse transform.
    """
    shape = [2 * size for size in position.shape[1:]]
    points, fractions = resize(position, shape), resize(fractions, shape)
    with torch.enable_grad():
        atlas = fractions.new_zeros(len(fractions), *ATLAS_SHAPE, requires_grad=True)
        read = in_atlas_space(atlas).sample(points, pad="zeros")
        return torch.autograd.grad(read, atlas, fractions)[0]


def probabilities_from(counts: Tensor, scans: int) -> Tensor:
    """Normalise summed `splat`s. The fewer the scans, the more they are blurred."""
    counts = gaussian_blur(counts.clamp_min(0), (0.2 + 1.3 / scans,) * 3)
    counts = counts + functional.pad(
        torch.full_like(counts[:1], 1e-3), (0,) * 6 + (0, len(counts) - 1)
    )
    return counts / counts.sum(0)
