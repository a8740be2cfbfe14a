"""The prior network's U-Net while it trains, with outputs for pathology that it does not keep.

They make its features tell pathology, so that a head can then learn from those alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.filters import resize
from brainseg_torch.core.pathology import HEALTHY, PATHOLOGIES
from brainseg_torch.core.precision import fast_convolutions
from brainseg_torch.nn.inferers import QuickKernels, channels_last
from brainseg_torch.nn.layers import UNet
from brainseg_torch.nn.prior_network import DETAIL, OUTPUTS, Logits, as_logits


class CoarseHead(nn.Module):
    """Logits from a U-Net's second and third levels. They start at zero."""

    def __init__(self, *, widths: Sequence[int], classes: int, hidden: int = 32) -> None:
        super().__init__()
        self.far, self.near = (
            nn.Conv3d(widths[2], hidden, 3, padding=1),
            nn.Conv3d(widths[1], hidden, 1),
        )
        self.logits = nn.Conv3d(hidden, classes, 3, padding=1)
        for parameter in self.logits.parameters():
            nn.init.zeros_(parameter)

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        """(B, K, ...) on the grid of the first of `UNet.features`."""
        near = self.near(levels[1])
        far = resize(functional.leaky_relu(self.far(levels[2]), 0.1), near.shape[2:])
        logits = self.logits(functional.leaky_relu(near + far, 0.1))
        return resize(logits.contiguous(), [2 * size for size in near.shape[2:]])


class Learner(nn.Module):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        classes = sum(OUTPUTS) + len(PATHOLOGIES)
        self.unet = UNet(inputs=DETAIL.stop, widths=widths, classes=classes)
        self.context = CoarseHead(widths=widths, classes=len(PATHOLOGIES))

    def forward(self, inputs: Tensor) -> tuple[Logits, Tensor]:
        """The prior network's logits, and those of `PATHOLOGIES`."""
        with fast_convolutions(inputs), QuickKernels():
            levels = self.unet.features(channels_last(inputs))
            outputs = self.unet.head(levels[0]).to(inputs.dtype)
            context = self.context(levels).to(inputs.dtype)
        healthy, pathology = outputs.tensor_split([sum(OUTPUTS)], 1)
        return as_logits(healthy, inputs), pathology + context

    @torch.no_grad()
    def start_from(self, narrow: UNet) -> None:
        """Take a narrower U-Net's weights. It then predicts the same, and no pathology."""
        state = self.unet.state_dict()
        for name, tensor in narrow.state_dict().items():
            # The old channels read nothing from the new ones yet. In `up`, those come first.
            old = tuple(map(slice, tensor.shape))
            state[name][(slice(None), old[1]) if name.startswith("up") and old[1:] else old[0]] = 0
            state[name][old] = tensor
        state["head.weight"][-len(PATHOLOGIES) :] *= 0.1
        state["head.bias"][HEALTHY - len(PATHOLOGIES)] = 6

    def hand_to(self, unet: UNet) -> None:
        """Give a prior network's U-Net what this has learned, in half precision."""
        own = self.unet.state_dict()
        unet.load_state_dict({n: own[n][: len(t)].half() for n, t in unet.state_dict().items()})
