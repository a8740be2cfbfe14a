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
    to_cells,
    to_voxels,
)
from brainseg_torch.nn.priors.grids import VoxelSize, prior_shape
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
FILTERS = 3
LONGEST_MM = 1.6  # The bundled weights cannot take a longer side for one of 1 mm.


def on_working_grid(scan: Scan, voxel_mm: VoxelSize | None) -> Scan:
    """The corrected scan as the network reads it. What is blank in the file is 0 again.

    Its mask sets the scale of the intensities, so it has no slack: that may reach the scalp.
    """
    scan = replace(scan, image=scan.image * (scan.image > DARKEST)).corrected()
    x, y, z = (mm if mm < LONGEST_MM else FINE_MM for mm in voxel_mm or (FINE_MM,) * 3)
    scan = scan.resized(prior_shape(scan, FINE_MM, (x, y, z)))
    return replace(scan, mask=scan.mask & (scan.on_grid(scan.tissue_prior[BACKGROUND]) < 0.7))


def in_working_voxels(scan: Scan, working: Scan) -> Spacing:
    """The size of the acquired voxels."""
    x, y, z = (own / mm for own, mm in zip(scan.spacing_mm, working.spacing_mm, strict=True))
    return x, y, z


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


def _channel_starts(inputs: Tensor) -> list[tuple[int, int]]:
    """In `channel_inputs`, each channel's first row, and the first row of its detail."""
    others = range(DETAIL.stop, inputs.shape[1], POSITION.start + SUBVOXELS)
    return [(0, DETAIL.start), *((row, row + POSITION.start) for row in others)]


def mirror_image(inputs: Tensor) -> Tensor:
    """A batch of `channel_inputs`, as it would be with left and right swapped."""
    mirrored = inputs.flip(2)
    mirrored[:, POSITION.start] *= -1
    for _, row in _channel_starts(inputs):
        detail = mirrored[:, row : row + SUBVOXELS]
        detail.copy_(detail.roll(SUBVOXELS // 2, 1))
    return mirrored


def intensities(inputs: Tensor) -> Tensor:
    """The voxels (B, C, 2 X, 2 Y, 2 Z) of `channel_inputs`, in about units of their spread."""
    cells = [
        inputs[:, first + 1, None] / 0.6 + 0.75 * inputs[:, row : row + SUBVOXELS]
        for first, row in _channel_starts(inputs)
    ]
    return to_voxels(torch.stack(cells, 1))


class FineTunedPrior(nn.Module):
    """The prior network's U-Net, with more outputs. It resamples every scan to `voxel_mm`.

    Its own outputs still give each voxel's structure and side, and `shares` says how the lab labels
    those. The new outputs start at zero, and correct that. So training starts from the bundled
    anatomy, for any classes. A lab's borders depend on single voxels, which the U-Net's cells blur,
    so it also gives each class a gain for each of a few learned `filters` of the image. If it is
    `symmetric`, as after training on mirrored patches, its prediction is averaged with that for the
    mirror image.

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
        voxel_mm: VoxelSize | None = None,
    ) -> None:
        super().__init__()
        self.symmetric, self.voxel_mm = symmetric, voxel_mm
        self.rows = sum(OUTPUTS), *((1 + n_classes) * each for each in (1, SUBVOXELS, FILTERS))
        inputs = DETAIL.stop + (POSITION.start + SUBVOXELS) * (n_channels - 1)
        self.unet = ResidualUNet(inputs=inputs, widths=widths, classes=sum(self.rows))
        self.filters = nn.Conv3d(n_channels, FILTERS, 3, padding=1, bias=False)
        weight = self.filters.weight.detach()
        weight.sub_(weight.mean((2, 3, 4), keepdim=True)).mul_(2)  # They start as edge filters.
        self.register_buffer("shares", torch.zeros(2, LEFT, 1 + n_classes))

    @torch.no_grad()
    def start_from(self, network: PriorNetwork) -> None:
        """Take its weights. Those of further channels and of the new outputs are zero."""
        own = self.unet.state_dict()
        for name, tensor in network.unet.state_dict().items():
            own[name].zero_()[tuple(map(slice, tensor.shape))] = tensor

    def forward(self, scan: Scan) -> Tensor:
        fine = on_working_grid(scan, self.voxel_mm)
        (x, y, z), size = fine.mask.shape, in_working_voxels(scan, fine)
        maps = torch.cat([fine.image, fine.mask[None], fine.on_grid(fine.position)])
        maps = functional.pad(maps, (0, z % 2, 0, y % 2, 0, x % 2), "replicate")
        image, coarse = maps.tensor_split([len(fine.image)])
        coarse = resize(coarse, [size // 2 for size in coarse.shape[1:]])
        inputs = channel_inputs(image, coarse[0], coarse[1:], size)[None]
        return self.logits(inputs, (False, True) if self.symmetric else (False,))[0, :, :x, :y, :z]

    def logits(self, inputs: Tensor, mirrored: Sequence[bool] = (False,)) -> Tensor:
        """(B, 1 + K, 2 X, 2 Y, 2 Z) from a batch of `channel_inputs`.

        The U-Net runs once for each of `mirrored`. The filters always see the scan as it is, since
        a lab's labels may lie a fraction of a voxel to one side.
        """
        filtered = to_cells(self.filters(intensities(inputs)).to(inputs.dtype))
        passes = [self._cell_logits(inputs, filtered, each) for each in mirrored]
        return to_voxels(torch.stack(passes).mean(0))

    def _cell_logits(self, inputs: Tensor, filtered: Tensor, is_mirrored: bool) -> Tensor:
        """(B, 1 + K, 8, X, Y, Z), given the filters' responses (B, F, 8, X, Y, Z)."""
        inputs = mirror_image(inputs) if is_mirrored else inputs
        bundled, slope, offset, gains = self.unet(inputs).to(inputs.dtype).split(self.rows, 1)
        with full_precision():
            start = self._as_labelled(bundled, inputs).log_()
        logits = start + subvoxel_logits(slope, offset, inputs)
        if is_mirrored:
            logits, gains = logits.flip(3).roll(SUBVOXELS // 2, 2), gains.flip(2)
        for gain, response in zip(gains.chunk(FILTERS, 1), filtered.split(1, 1), strict=True):
            logits = torch.addcmul(logits, gain[:, :, None], response, value=2)
        return logits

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
