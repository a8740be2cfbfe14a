"""The U-Net of the smaller models, which brings its inferer along."""

from typing import Any

import torch
from torch import Tensor

from brainseg_torch.nn.inferers import (
    QuickKernels,
    before_last_layer,
    channels_last,
    in_slabs,
    may_run_in_slabs,
)
from brainseg_torch.nn.layers import UNet

FEWEST_SLABBED_VOXELS = 1 << 20


class ResidualUNet(UNet):
    """A `UNet` that takes the quickest way on a CPU wherever it is called."""

    def forward(self, inputs: Tensor, **options: Any) -> Tensor:
        shape = inputs.shape[2:]
        if options or shape.numel() < FEWEST_SLABBED_VOXELS or not may_run_in_slabs(self, inputs):
            with QuickKernels():
                return super().forward(channels_last(inputs), **options)
        slabs = in_slabs(self, before_last_layer(self, inputs)[0], shape, lambda logits, _: logits)
        return torch.cat([logits for _, logits in slabs], 2)
