"""The prior's weight at each voxel, learned by backpropagation through EM."""

import math

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.filters import in_chunks
from brainseg_torch.core.precision import quick_tanh
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CSF, GM, WM
from brainseg_torch.nn.likelihoods.mixels import deep_grey_contrast
from brainseg_torch.nn.likelihoods.noise import noise_level, tissue_contrast

DESCRIPTORS, HIDDEN = 9, 16
# Scales up the structures, of which one is present at a time, to match nine descriptors.
STRUCTURE_GAIN = 3
WEIGHT_RANGE = 0.05, 100.0  # So that neither term is ever lost in the other's rounding.


def describe(scan: Scan, sample: Scan) -> Tensor:
    """Features (DESCRIPTORS,) of a scan's contrast, noise and resolution, scaled to about 1.

    `sample` is the subsampled scan.
    """
    contrast, levels = tissue_contrast(sample).clamp(0.3, 20), scan.levels[:, 0]
    # Noise varies from voxel to voxel, and anatomy does not. So this is high if a tissue's variance
    # is mostly noise.
    noise_fraction = (contrast * noise_level(scan.middle())).clamp(0.05, 3)
    certainty = (sample.initial_posterior().square().sum() + 1) / (sample.mask.sum() + 1)
    deep_contrast = deep_grey_contrast(scan.tissues) * torch.ones_like(contrast)
    fixed = [math.log(max(f(scan.spacing_mm), 1)) for f in (min, max)] + [len(scan.image) > 1]
    measured = [
        2 * (contrast / 4).log(),
        2 * (noise_fraction / 0.5).log(),
        10 * (certainty - 0.8),
        2 * deep_contrast - 1,
        3 * (levels[GM] / levels[WM]).log().clamp(-0.7, 0.7),
        (levels[CSF] / levels[WM]).log().clamp(-2, 1.5),
    ]
    return torch.stack([*measured, *(torch.full_like(contrast, value) for value in fixed)])


class WeightNetwork(nn.Module):
    """A small MLP at each voxel, on the structures expected there and the scan's `describe`.

    In a phantom, intensity alone determines the tissue. In a real head, dura is as bright as cortex
    and the pallidum as bright as white matter, and only the prior can tell them apart.
    """

    def __init__(self) -> None:
        super().__init__()
        self.of_structures, self.of_scan = nn.Linear(LEFT, HIDDEN), nn.Linear(DESCRIPTORS, HIDDEN)
        self.output = nn.Linear(HIDDEN, 1)

    def forward(self, scan: Scan, sample: Scan) -> Tensor:
        """The weight (X, Y, Z) on the grid of the scan's anatomy. Without one it is 1."""
        if scan.anatomy is None:
            return scan.image.new_ones(1, 1, 1)
        return self.weight(scan.anatomy, describe(scan, sample))

    def weight(self, anatomy: Tensor, descriptors: Tensor) -> Tensor:
        of_scan, (low, high) = self.of_scan(descriptors), map(math.log, WEIGHT_RANGE)

        def at(structures: Tensor) -> Tensor:
            hidden = torch.add(of_scan, self.of_structures(structures.T), alpha=STRUCTURE_GAIN)
            return (low + (high - low) * self.output(quick_tanh(hidden))[:, 0].sigmoid()).exp()

        return in_chunks(at, anatomy[:LEFT].flatten(1), size=1 << 15).view(anatomy.shape[1:])
