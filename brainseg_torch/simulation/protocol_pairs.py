"""Two views of one patch of a head: its best scan, and a worse protocol."""

from brainseg_torch.core.filters import Spacing
from brainseg_torch.simulation.head_patches import HeadPatches


class BestViews(HeadPatches):
    """Patches that keep their skull and their voxel size."""

    stripped, young = 0.0, 0.35

    def voxel_size(self) -> Spacing:
        return 1.0, 1.0, 1.0


class WorseViews(HeadPatches):
    """Patches that are often coarse, and often skull-stripped with a loose mask."""

    stripped, young = 0.65, 0.6
    margins = 0.06, 0.1, 0.08, 0.12, 0.18, 0.22, 0.24

    def voxel_size(self) -> Spacing:
        size = super().voxel_size()
        return super().voxel_size() if max(size) < 1.5 and self._chance(0.6) else size
