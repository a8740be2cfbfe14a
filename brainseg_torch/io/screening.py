"""Refuse, from its voxels alone, an image that is clearly not an MRI scan of a head."""

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.io.images import Image

HEAD_EXTENT_MM = (20, 1200)


def _is_in_hounsfield_units(values: Tensor) -> bool:
    """Whether these are CT values: air at -1000, soft tissue near 0 and bone, or all plus 1024."""
    for offset, least_soft in ((0, 0.3), (1024, 0.5)):
        body = values[values > offset - 500] - offset
        air = ((values - offset + 1000).abs() < 100).float().mean()
        soft, bone = ((body > -20) & (body < 90)).float().mean(), (body > 500).float().mean()
        if air > 0.05 and soft > least_soft and bone > 0.03:
            return True
    return False


def screen(image: Image) -> list[str]:
    """Refuse what is clearly not a scan, and return warnings about unclear cases."""
    name, volume = image.name, image.volume
    extent = [size * mm for size, mm in zip(volume.shape, volume.spacing_mm, strict=True)]
    if min(extent) < HEAD_EXTENT_MM[0] or max(extent) > HEAD_EXTENT_MM[1]:
        size = " x ".join(f"{mm:.3g}" for mm in extent)
        raise InputError(
            f"{name} spans {size} mm, which is no head. Check its voxel size and unit."
        )
    step = max(round(volume.shape.numel() ** 0.5 / 500), 1)
    finest = min(range(3), key=volume.spacing_mm.__getitem__)
    lines = volume.data[0].movedim(finest, 2)[::step, ::step]
    levels, ranks, counts = lines.unique(return_inverse=True, return_counts=True)
    if len(levels) == 1:
        raise InputError(f"{name} is empty: every voxel is {float(levels[0]):g}.")
    if len(levels) < 16:
        raise InputError(
            f"{name} has only {len(levels)} values, like a mask or a label map. Pass the scan."
        )
    if _is_in_hounsfield_units(lines):
        raise InputError(f"{name} is a CT, not MRI: its values are Hounsfield units.")
    ranks = ranks.float()  # Unlike intensities, ranks do not let one hot voxel dominate.
    here, there = ranks[..., :-1].flatten(), ranks[..., 1:].flatten()
    if torch.corrcoef(torch.stack([here, there]))[0, 1] < 0.08:
        raise InputError(f"{name} is pure noise: neighbouring voxels are unrelated.")
    # Leave out the commonest value and the highest. A z-scored brain's background lies among its
    # tissue values, and clipping makes the brightest voxels equal.
    signal = (ranks > ranks.mean()) & (ranks != counts.argmax()) & (ranks < len(levels) - 1)
    near, far = (
        ((ranks[..., lag:] == ranks[..., :-lag]) & signal[..., lag:]).sum() / signal.sum()
        for lag in (1, 3)
    )
    if far > 0.45 and near > 0.7 and torch.equal(levels, levels.round()):
        raise InputError(f"{name} is made of flat patches, like a label map. Pass the scan.")
    if far > 0.45:
        return [f"{name} is made of flat patches, like a label map. Check that it is a scan."]
    return []
