"""Where the brain roughly is, so that the prior network need see no more than that."""

import math

import torch
from torch import Tensor, nn

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import Box, bounding_box, dilate, largest_component
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.intensity import network_input

LOCALISER_MM, TISSUE_PRIOR_MM = 6.0, 2.0
DARK = -1.5  # What `network_input` makes of a dark voxel.
SMALLEST_BRAIN_ML = 50
LARGEST_BOX_MM = 400  # As the side of a cube, which holds ten times an adult brain's box.
# Slices thicker than THICK_MM blur the skull away, and a finer network then leaks into the scalp
# and the orbits. So there its probability of brain is capped at LEEWAY times that of the localiser,
# which sees the whole head.
THICK_MM, LEEWAY = 5.0, 2.0


def check_extent(box: Volume) -> None:
    """Refuse a brain's box that is far too large. A network's memory grows with its extent."""
    extent = [size * mm for size, mm in zip(box.shape, box.spacing_mm, strict=True)]
    if math.prod(extent) > LARGEST_BOX_MM**3:
        size = " x ".join(f"{mm:.0f}" for mm in extent)
        raise InputError(f"has a brain that would span {size} mm. Check its voxel size and unit.")


def one_piece(brain: Volume, rough: Volume) -> tuple[Tensor, Tensor]:
    """The brain's probability (X, Y, Z) at 2 mm without islands or holes, and its mask at 0.5."""
    allowed = rough.with_data(dilate(rough.data[0] > 0, 2)[None].float()).onto(brain).data[0]
    core = largest_component((brain.data[0] > 0.5) & (allowed > 0.3))
    if core.sum() * TISSUE_PRIOR_MM**3 / 1000 < SMALLEST_BRAIN_ML:
        raise InputError("shows no brain. Check that it is a head MRI, and its orientation.")
    holes = core & ~dilate(~core)
    return torch.maximum(brain.data[0] * dilate(core), holes.float()), core


class Localiser(nn.Module):
    """Finds the brain with its CSF at 6 mm, in any contrast, with or without a skull around it."""

    def __init__(self) -> None:
        super().__init__()
        self.network = ResidualUNet(inputs=2, widths=(8, 16, 32, 48), classes=2, fill=DARK)

    def forward(self, image: Volume) -> Volume:
        """A rough mask at 6 mm, as zeros and ones."""
        coarse = image.resampled(LOCALISER_MM)
        logits = self._logits(coarse)
        brain = logits[1] > logits[0]
        if brain.sum() * LOCALISER_MM**3 / 1000 < SMALLEST_BRAIN_ML:
            raise InputError("shows no brain. Check that it is a head MRI, and its voxel size.")
        return coarse.with_data(largest_component(brain)[None].float())

    def _logits(self, coarse: Volume) -> Tensor:
        values = coarse.data[0]
        return self.network(network_input(values, values > values.mean())[None])[0]

    def uncertainty(self, coarse: Volume) -> float:
        """The localiser's uncertainty on a 6 mm image. It is lowest in the right orientation."""
        brain = self._logits(coarse).softmax(0)[1]
        return float((brain * (1 - brain)).sum() / brain.sum())

    def surround(self, image: Volume) -> tuple[Volume, Box]:
        """The rough mask, and the box of the image that holds it with a margin."""
        rough = self(image)
        cells = zip(bounding_box(rough.data[0] > 0), image.shape, rough.shape, strict=True)
        x, y, z = (
            slice(
                max(round((part.start - 1.3) * n / m), 0), min(round((part.stop + 1.3) * n / m), n)
            )
            for part, n, m in cells
        )
        return rough, (x, y, z)

    def ceiling(self, image: Volume) -> Volume:
        """The cap on a finer network's probability of brain. Thin slices have none."""
        if max(image.spacing_mm) <= THICK_MM:
            return image.with_data(image.data.new_full((1, 2, 2, 2), LEEWAY))
        coarse = image.resampled(LOCALISER_MM)
        return coarse.with_data(LEEWAY * self._logits(coarse).detach().softmax(0)[1:])
