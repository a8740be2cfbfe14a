"""Mixtures of protocols: a head's best scan, the usual ones, worse ones, and single changes."""

from collections.abc import Mapping

from brainseg_torch.core.filters import Spacing
from brainseg_torch.simulation.head_patches import HeadPatches


class BestViews(HeadPatches):
    """Patches that keep their skull and their voxel size."""

    stripped, young, flattened, low_contrast = 0.0, 0.2, 0.35, 0.25

    def voxel_size(self) -> Spacing:
        return 1.0, 1.0, 1.0


class UsualViews(HeadPatches):
    """A little of everything."""

    stripped, young, flattened, low_contrast = 0.25, 0.12, 0.25, 0.25
    dilated, fading, recontrasted, shaded = 0.55, 0.08, 0.18, 0.12


class WholeViews(UsualViews):
    """The usual ones that show the skull."""

    stripped, recontrasted = 0.0, 0.1


class WorseViews(HeadPatches):
    """Patches that are often coarse, shaded, in another contrast, or loosely stripped."""

    stripped, young, flattened, low_contrast = 0.5, 0.35, 0.35, 0.3
    atrophied, extreme, dilated, fading, recontrasted, shaded = 0.5, 0.1, 0.55, 0.15, 0.4, 0.3
    margins = 0.06, 0.1, 0.08, 0.12, 0.18, 0.22, 0.24

    def voxel_size(self) -> Spacing:
        size = super().voxel_size()
        return super().voxel_size() if max(size) < 1.5 and self._chance(0.5) else size


class PlainViews(BestViews):
    """What each of `ONE_CHANGE` is compared with. Under one seed, the rest of a pair is alike."""

    young = 0.05


class StrippedViews(PlainViews):
    stripped, dilated = 1.0, 0.4
    margins = 0.06, 0.1, 0.12, 0.2, 0.22, 0.16, 0.14


class RareViews(PlainViews):
    recontrasted = 1.0
    contrasts: Mapping[str, float] = {"nulled_wm": 0.32, "signed": 0.34, "t1_map": 0.34}


class ShadedViews(PlainViews):
    shaded = 1.0


class CoarseViews(PlainViews):
    def voxel_size(self) -> Spacing:
        while max(size := HeadPatches.voxel_size(self)) < 1.5:
            pass
        return size


class FlairViews(UsualViews):
    """The usual ones, with half of the real T1 scans turned into a FLAIR or a T2."""

    stripped, recontrasted = 0.4, 0.5
    contrasts: Mapping[str, float] = {"FLAIR": 0.8, "T2": 0.2}


ONE_CHANGE = {
    "stripping": StrippedViews,
    "contrasts": RareViews,
    "shading": ShadedViews,
    "voxels": CoarseViews,
}
