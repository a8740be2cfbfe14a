"""The grid on which a learned prior reads a scan."""

from pydantic import PositiveFloat

from brainseg_torch.core.filters import coarser
from brainseg_torch.core.scan import Scan

VoxelSize = tuple[PositiveFloat, PositiveFloat, PositiveFloat]
ALIKE = 0.8  # Voxels within this ratio are not worth the blur of an interpolation.


def prior_shape(scan: Scan, resolution_mm: float, voxel_mm: VoxelSize | None) -> list[int]:
    """No finer than `resolution_mm`, and else with the `voxel_mm` that the prior learned from."""
    if voxel_mm is None:
        return coarser(scan.mask.shape, scan.spacing_mm, resolution_mm)
    ratios = (
        mm / max(own, resolution_mm) for mm, own in zip(scan.spacing_mm, voxel_mm, strict=True)
    )
    return [
        size if ALIKE < ratio < 1 / ALIKE else max(round(size * ratio), 2)
        for size, ratio in zip(scan.mask.shape, ratios, strict=True)
    ]
