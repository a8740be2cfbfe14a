"""The brain extraction of the first bundled model, which the next release also used in places."""

import torch
from torch import Tensor

from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.core.tissues import PRIOR_CLASSES
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.brain import (
    DARK,
    TISSUE_PRIOR_MM,
    Localiser,
    check_extent,
    one_piece,
)
from brainseg_torch.preprocess.intensity import network_input


class TissueNetwork(ResidualUNet):
    def __init__(self) -> None:
        super().__init__(inputs=2, widths=(16, 32, 48, 80), classes=len(PRIOR_CLASSES), fill=DARK)

    def tissue_prior(self, image: Volume, region: Volume) -> Volume:
        """Probabilities of `PRIOR_CLASSES` at 2 mm, given roughly where the brain is."""
        check_extent(image)
        coarse = image.resampled(TISSUE_PRIOR_MM)
        views = network_input(coarse.data[0], region.onto(coarse).data[0])
        return coarse.with_data(self(views[None])[0].contiguous().softmax(0))

    def extract(self, localiser: Localiser, image: Volume) -> tuple[Tensor, Volume]:
        """The brain's mask (X, Y, Z) on the image's grid, and its tissue prior."""
        rough, box = localiser.surround(image)
        near = image.crop(box)
        tissue_prior = self.tissue_prior(near, rough)
        ceiling = localiser.ceiling(image).onto(tissue_prior).data
        brain = (1 - tissue_prior.data[:1].detach()).minimum(ceiling)
        brain, core = one_piece(tissue_prior.with_data(brain), rough)
        probability = tissue_prior.with_data(brain[None]).onto(near).data[0]
        mask = torch.zeros_like(image.data[0], dtype=torch.bool)
        if is_stripped(near, core):  # It keeps its own edge where that is near.
            mask[box] = ((near.data[0] > 0) & (probability > 0.25)) | (probability > 0.95)
        else:  # The network underestimates the outermost CSF.
            mask[box] = probability > 0.4
        return mask, tissue_prior
