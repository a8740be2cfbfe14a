"""A small network that refines both borders of the cortex at 1 mm, as FreeSurfer draws them.

The tissue fractions lose the thin blades of WM in the gyri. The network sees them only blurred, to
know what lies where, and takes the borders themselves from the image. So a thin cortex is measured,
and not assumed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from brainseg_torch.core.filters import Spacing, resize
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.cortex.mesh import SurfaceError
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.registration import blurred

LOCAL_MM = 4.0  # The Gaussian within which a tissue's intensity is averaged.
PURITY = 8  # A fraction to this power weighs the pure voxels alone.
# The blur of the fractions that the network sees. It learned to trust them on heads that the prior
# knows, so on other heads they are blurred more.
TRAINING_CONTEXT_MM, CONTEXT_MM = 1.2, 3.0
SCALED_RANGE = -3.0, 1.6  # With GM at 0 and WM at 1. What is brighter is an artery or fat.
LEAST_CONTRAST_TO_NOISE = 1.5  # Between GM and WM. Healthy T1 scans have 3 to 7.
NEAR_CORTEX = 0.05, 0.15  # Between these blurred fractions of cortex, the network takes over.
SHARPNESS = 6
SLAB_PLANES, REACH_PLANES = 48, 8  # Even, for the U-Net's second level.


class CorticalMaps(NamedTuple):
    """What the cortex's borders are found from, in voxels of about 1 mm.

    Attributes:
        fractions: (2, X, Y, Z) of the cortex and of the filled white matter.
        image: (C, X, Y, Z) without its bias field.
        white: (X, Y, Z) the part of the second fraction that is healthy WM. The rest of it, such
            as ventricles, nuclei and lesions, stays filled whatever its intensity.
        voxel_mm: The voxel size that the scan was acquired with.
        most_white: (X, Y, Z) an upper limit of the WM fraction. The network sees too little of the
            head to tell an artery in a sulcus from a blade of WM.
        left: (X, Y, Z) the probability of the left hemisphere.
    """

    fractions: Volume
    image: Tensor
    white: Tensor
    voxel_mm: Spacing = (1, 1, 1)
    most_white: Tensor | float = 1.0
    left: Tensor | float = 1.0

    @property
    def kept(self) -> Tensor:
        return (self.fractions.data[1] - self.white).clamp_min(0)


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return values.flatten(-3) @ weight.flatten() / weight.sum().clamp_min(1e-6)


def _local_mean(image: Volume, weight: Tensor) -> Tensor:
    """(C, X, Y, Z) a weighted mean around each voxel. Far from all weight it is the global mean."""
    terms = image.with_data(torch.cat([image.data * weight, weight[None]]))
    sums = blurred(terms.resampled(LOCAL_MM / 2), LOCAL_MM).data
    sums = sums + 1e-3 * sums.mean((1, 2, 3), keepdim=True)
    return resize(sums[:-1] / sums[-1].clamp_min(1e-12), image.shape)


def _scaled_intensity(maps: CorticalMaps, outside: Tensor) -> tuple[Tensor, Tensor]:
    """The channel of best contrast, with each side's GM at 0 and local WM at 1; and its CNR.

    The network has learned from scans in which GM lies between WM and the CSF `outside`. In a FLAIR
    it does not, so that counts as having no contrast.
    """
    grey, white = maps.fractions.data[0] ** PURITY, maps.white**PURITY
    image = maps.fractions.with_data(maps.image)
    relative = maps.image / _local_mean(image, white).clamp_min(1e-6)
    # A local level would hide that myelinated cortex is brighter, and make it thicker.
    left, right = (
        _mean(relative, grey * side)[:, None, None, None] for side in (maps.left, 1 - maps.left)
    )
    level = right + (left - right) * maps.left
    scaled = (relative - level) * (1 - level) / ((1 - level).square() + 1e-6)
    noise = (_mean((maps.image - _local_mean(image, grey)).square(), grey) + 1e-12).sqrt()
    ratios = (_mean(maps.image, white) - _mean(maps.image, grey)).abs() / noise
    ratio, best = (ratios * (_mean(scaled, outside) <= 0)).max(0, keepdim=True)
    return scaled.index_select(0, best)[0].clamp(*SCALED_RANGE), ratio[0]


def ribbon_input(maps: CorticalMaps, context_mm: float) -> tuple[Tensor, Tensor, Tensor]:
    """The network's input (5, X, Y, Z), where (X, Y, Z) it has a say, and the image's CNR."""
    context = torch.cat([maps.fractions.data, maps.kept[None]])
    cortex, filled, kept = blurred(maps.fractions.with_data(context), context_mm).data
    near = ((cortex - NEAR_CORTEX[0]) / (NEAR_CORTEX[1] - NEAR_CORTEX[0])).clamp(0, 1)
    outside = near * (1 - maps.fractions.data.sum(0)).clamp_min(0)
    scaled, ratio = _scaled_intensity(maps, outside)
    size = torch.full_like(scaled, sum(math.log(max(mm, 1)) for mm in maps.voxel_mm))
    inputs = torch.stack([scaled, 2 * (cortex + filled) - 1, 2 * filled - 1, 2 * kept, size])
    return inputs, near, ratio


class RibbonNetwork(nn.Module):
    """Predicts what lies outside the pial surface, between the two, and inside the white one."""

    def __init__(self) -> None:
        super().__init__()
        self.unet = ResidualUNet(inputs=5, widths=(16, 24), classes=3)

    def _probabilities(self, inputs: Tensor) -> Tensor:
        """In overlapping slabs, since the features of a whole brain would take a gigabyte."""
        slabs = []
        for start in range(0, inputs.shape[1], SLAB_PLANES):
            before = min(start, REACH_PLANES)
            logits = self.unet(inputs[None, :, start - before : start + SLAB_PLANES + REACH_PLANES])
            slabs.append(logits[0, :, before : before + SLAB_PLANES].softmax(0))
        return torch.cat(slabs, 1)

    def forward(self, maps: CorticalMaps) -> Volume:
        """The two `fractions`, refined.

        Raises:
            SurfaceError: If no channel shows the white border. To fade the network out instead
                would make thickness depend on contrast, which falls with age.
        """
        inputs, near, ratio = ribbon_input(maps, CONTEXT_MM)
        if not ratio >= LEAST_CONTRAST_TO_NOISE:
            raise SurfaceError("they take a T1-weighted scan that tells grey from white matter")
        outside, _, bright = self._probabilities(inputs)
        filled = bright.clamp_max(maps.most_white).maximum(maps.kept)
        outside = outside + (bright - filled).clamp_min(0)
        # The prior knows dura and vessels better, so it has an equal say where it finds less.
        # Where it finds more, it has mostly missed the CSF of a narrow sulcus.
        surplus = maps.fractions.data.sum(0).clamp_max(1) - (1 - outside)
        solid = 1 - outside + torch.minimum(surplus / 2, surplus / 4)
        # The surface of least mean error is the median one, to which the sharper map is closer.
        solid = solid**SHARPNESS / (solid**SHARPNESS + (1 - solid) ** SHARPNESS)
        found = torch.stack([(solid - filled).clamp_min(0), filled])
        return maps.fractions.with_data(maps.fractions.data.lerp(found, near))
