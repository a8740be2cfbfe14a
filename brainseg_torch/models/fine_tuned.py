"""A lab's own copy of the prior network, which predicts the lab's classes."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.anatomy import LEFT, rows_of
from brainseg_torch.core.filters import Spacing, resize
from brainseg_torch.core.precision import full_precision
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import BACKGROUND, DARKEST
from brainseg_torch.nn.prior_network import (
    DETAIL,
    OUTPUTS,
    POSITION,
    SUBVOXELS,
    PriorNetwork,
    as_logits,
    subvoxel_logits,
    to_voxels,
)
from brainseg_torch.nn.priors.grids import prior_shape
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.prediction import left_probability
from brainseg_torch.preprocess.prior_network import FINE_MM, POSITION_UNIT_MM, prior_input

# The structures that make up the background, CSF, GM and WM.
MEMBERS = (
    rows_of("background"),
    rows_of("outer_csf", "ventricle"),
    rows_of("cortex", "deep_gm"),
    rows_of("wm"),
)
LEAST_SHARE = 1e-3


def at_1_mm(scan: Scan) -> Scan:
    """The corrected scan as the network reads it. What is blank in the file is 0 again.

    Its mask sets the scale of the intensities, so it has no slack: that may reach the scalp.
    """
    scan = replace(scan, image=scan.image * (scan.image > DARKEST)).corrected()
    scan = scan.resized(prior_shape(scan, FINE_MM, (FINE_MM,) * 3))
    return replace(scan, mask=scan.mask & (scan.on_grid(scan.tissue_prior[BACKGROUND]) < 0.7))


def channel_inputs(
    image: Tensor,
    brain: Tensor,
    position_mm: Tensor,
    voxel_mm: Spacing,
    references: Tensor | None = None,
) -> Tensor:
    """`prior_input` of an image's first channel, and then the others' rows of intensities."""
    first, *others = (
        prior_input(channel, brain, position_mm, voxel_mm, reference)
        for channel, reference in zip(
            image, [None] * len(image) if references is None else references, strict=True
        )
    )
    more = (rows[part] for rows in others for part in (slice(POSITION.start), DETAIL))
    return torch.cat([first, *more])


class FineTunedPrior(nn.Module):
    """The prior network's U-Net, with more outputs. It works at 1 mm, whatever the scan's voxels.

    Its own outputs still give each voxel's structure and side, and `shares` says how the lab labels
    those. The new outputs start at zero, and correct that. So training starts from the bundled
    anatomy, for any classes. If it is `symmetric`, as after training on mirrored patches, its
    prediction is averaged with that for the mirror image.

    Attributes:
        shares: (2, P, 1 + K) of each structure on the right and on the left, in each class.
    """

    shares: Tensor

    def __init__(
        self,
        *,
        n_classes: int,
        n_channels: int,
        widths: Sequence[PositiveInt] = (32, 32, 64, 112),
        symmetric: bool = False,
    ) -> None:
        super().__init__()
        self.symmetric = symmetric
        self.rows = sum(OUTPUTS), 1 + n_classes, (1 + n_classes) * SUBVOXELS
        inputs = DETAIL.stop + (POSITION.start + SUBVOXELS) * (n_channels - 1)
        self.unet = ResidualUNet(inputs=inputs, widths=widths, classes=sum(self.rows))
        self.register_buffer("shares", torch.zeros(2, LEFT, 1 + n_classes))

    @torch.no_grad()
    def start_from(self, network: PriorNetwork) -> None:
        """Take its weights. Those of further channels and of the new outputs are zero."""
        own = self.unet.state_dict()
        for name, tensor in network.unet.state_dict().items():
            own[name].zero_()[tuple(map(slice, tensor.shape))] = tensor

    def forward(self, scan: Scan) -> Tensor:
        fine = at_1_mm(scan)
        x, y, z = fine.mask.shape
        maps = torch.cat([fine.image, fine.mask[None], fine.on_grid(fine.position)])
        maps = functional.pad(maps, (0, z % 2, 0, y % 2, 0, x % 2), "replicate")
        image, coarse = maps.tensor_split([len(fine.image)])
        coarse = resize(coarse, [size // 2 for size in coarse.shape[1:]])

        def predicted(image: Tensor, brain: Tensor, position_mm: Tensor) -> Tensor:
            return self.logits(channel_inputs(image, brain, position_mm, scan.spacing_mm)[None])[0]

        logits = predicted(image, coarse[0], coarse[1:])
        if self.symmetric:
            brain, across, *rest = coarse.flip(1)
            mirrored = predicted(image.flip(1), brain, torch.stack([-across, *rest]))
            logits = logits.lerp(mirrored.flip(1), 0.5)
        return logits[:, :x, :y, :z]

    def logits(self, inputs: Tensor) -> Tensor:
        """(B, 1 + K, 2 X, 2 Y, 2 Z) from a batch of `channel_inputs`."""
        bundled, slope, offset = self.unet(inputs).to(inputs.dtype).split(self.rows, 1)
        with full_precision():
            start = self._as_labelled(bundled, inputs).log_()
        return to_voxels(start + subvoxel_logits(slope, offset, inputs))

    def _as_labelled(self, bundled: Tensor, inputs: Tensor) -> Tensor:
        """The classes' probabilities (B, 1 + K, 8, ...), by the structures and their `shares`."""
        structures, left, tissues = as_logits(bundled, inputs)
        across_mm = inputs[:, POSITION.start] * POSITION_UNIT_MM
        left = left_probability(left, across_mm)[:, None]
        total = inputs.new_full((), LEAST_SHARE)
        for rows, tissue in zip(MEMBERS, tissues.softmax(1).split(1, 1), strict=True):
            within = structures[:, rows].softmax(1)
            sides = torch.einsum("spk,bpxyz->sbkxyz", self.shares[:, rows], within)
            total = torch.addcmul(total, sides[0].lerp(sides[1], left)[:, :, None], tissue)
        return total
