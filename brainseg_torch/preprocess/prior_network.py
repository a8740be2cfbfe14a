"""The prior network: from a head in any contrast to tissue fractions, structures and pathology."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.anatomy import LEFT, as_tissue_prior
from brainseg_torch.core.filters import Spacing, coarser, resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.pathology import PATHOLOGIES
from brainseg_torch.core.precision import quick_tanh
from brainseg_torch.core.threads import in_threads
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.context import ContextHead, coarse_features
from brainseg_torch.nn.unet import ResidualUNet, slabs_of
from brainseg_torch.preprocess.brain import check_extent
from brainseg_torch.preprocess.intensity import network_input
from brainseg_torch.preprocess.registration import centroid

FINE_MM = 1.0
SUBVOXELS = 8  # The network computes on cells of 2 x 2 x 2 voxels.
CLASSES = 1 + len(TISSUES)
POSITION_UNIT_MM = 50
# The rows of the input: two normalisations of each cell's intensity, its position, the scan's voxel
# size, and how each of its voxels differs from it.
POSITION, DETAIL = slice(2, 5), slice(8, 8 + SUBVOXELS)
# The rows of the output: structures, the side, each class's slope in the detail, and offsets.
OUTPUTS = LEFT, 1, CLASSES, CLASSES * SUBVOXELS


def to_cells(voxels: Tensor) -> Tensor:
    """(..., 8, X, Y, Z) from (..., 2 X, 2 Y, 2 Z)."""
    *rows, x, y, z = voxels.shape
    blocks = voxels.reshape(-1, x // 2, 2, y // 2, 2, z // 2, 2).permute(0, 2, 4, 6, 1, 3, 5)
    return blocks.reshape(*rows, SUBVOXELS, x // 2, y // 2, z // 2)


def to_voxels(cells: Tensor) -> Tensor:
    """Undo `to_cells`."""
    *rows, _, x, y, z = cells.shape
    blocks = cells.reshape(-1, 2, 2, 2, x, y, z).permute(0, 4, 1, 5, 2, 6, 3)
    return blocks.reshape(*rows, 2 * x, 2 * y, 2 * z)


def prior_input(
    image: Tensor,
    brain: Tensor,
    position_mm: Tensor,
    voxel_mm: Spacing,
    reference: Tensor | None = None,
) -> Tensor:
    """The network's input (16, X, Y, Z).

    Args:
        image: (2 X, 2 Y, 2 Z) the head, resampled to 1 mm.
        brain: (X, Y, Z) roughly where the brain is. It sets the intensities' scale.
        position_mm: (3, X, Y, Z) from the brain's centre.
        voxel_mm: The voxel size that the scan was acquired with.
        reference: (X, Y, Z) intensities that set the scale, if the image is only a patch.
    """
    cells = to_cells(image)
    mean = cells.mean(0)
    reference = mean if reference is None else reference
    views = network_input(mean, brain, reference)
    weight = (brain + 1e-6) / (brain + 1e-6).sum()
    level = (reference * weight).sum()
    spread = ((reference - level).abs() * weight).sum() + 0.01 * level + 1e-12
    detail = 2 * quick_tanh((cells - mean) / (1.5 * spread))
    size = [torch.full_like(mean, math.log(max(mm, FINE_MM))) for mm in voxel_mm]
    return torch.cat([views, position_mm / POSITION_UNIT_MM, torch.stack(size), detail])


class Logits(NamedTuple):
    """Of the structures (B, P, ...), the left side (B, ...) and the tissues (B, 4, 8, ...)."""

    structures: Tensor
    left: Tensor
    tissues: Tensor


def as_logits(outputs: Tensor, inputs: Tensor) -> Logits:
    structures, left, slope, offset = outputs.split(OUTPUTS, 1)
    offset = offset.unflatten(1, (CLASSES, SUBVOXELS))
    tissues = torch.addcmul(offset, slope[:, :, None], inputs[:, None, DETAIL])
    return Logits(structures, left[:, 0], tissues)


class Prediction(NamedTuple):
    """The network's prediction for one head.

    Attributes:
        fractions: (4, ...) at 1 mm, of the background, CSF, GM and WM.
        anatomy: (P + 1, ...) at 2 mm: each structure's fraction, then the log odds of the left
            hemisphere.
        pathology: At 2 mm, the logits of `PATHOLOGIES`. It has no rows if the network has none.
    """

    fractions: Volume
    anatomy: Volume
    pathology: Volume

    @property
    def tissue_prior(self) -> Volume:
        return self.anatomy.with_data(as_tissue_prior(self.anatomy.data))

    def along_cells(self, image: Volume, box: Box) -> Box:
        """The box, widened to whole cells where the image has 1 mm voxels.

        `over` then only crops, which is quicker than interpolating, and does not blur.
        """
        first = (
            torch.linalg.solve(image.affine, self.fractions.affine)[:3, 3].round().int().tolist()
        )
        parts = []
        for part, origin, mm, size in zip(box, first, image.spacing_mm, image.shape, strict=True):
            before, after = (
                (end - origin) % 2 * (mm == FINE_MM) for end in (part.start, part.stop)
            )
            parts.append(slice(max(part.start - before, 0), min(part.stop + after, size)))
        return parts[0], parts[1], parts[2]

    def over(self, image: Volume) -> "Prediction":
        """Resample to the view of an image with parallel axes, no finer than its voxels."""
        grid = image.with_data(image.data[:0])
        fine = grid.with_data(torch.empty(0, *coarser(grid.shape, grid.spacing_mm, FINE_MM)))
        cells = grid.resampled(2 * FINE_MM)
        return Prediction(
            self.fractions.onto(fine), self.anatomy.onto(cells), self.pathology.onto(cells)
        )


class PriorNetwork(nn.Module):
    """A U-Net on cells of 2 mm that reads and predicts their eight voxels of 1 mm.

    A sulcus is thinner than a cell. So a tissue's logit in a voxel is an offset plus a slope times
    the voxel's intensity, and the U-Net predicts both. The slope's sign adapts to the contrast.
    Pathology is rare and large, so its logits come from the coarser levels, by `context`.
    """

    def __init__(
        self, *, widths: Sequence[PositiveInt] = (32, 32, 48, 80), pathology: bool = False
    ) -> None:
        super().__init__()
        self.unet = ResidualUNet(inputs=DETAIL.stop, widths=widths, classes=sum(OUTPUTS))
        self.context = ContextHead(widths=widths, classes=len(PATHOLOGIES)) if pathology else None

    def logits(self, inputs: Tensor) -> Logits:
        """From a batch of `prior_input`."""
        return as_logits(self.unet(inputs), inputs)

    def forward(self, image: Volume, brain: Volume, voxel_mm: Spacing | None = None) -> Prediction:
        """Predict over the image's field of view, given roughly where the `brain` is.

        `voxel_mm` is the size of the acquired voxels, if the image has been resampled since.
        """
        check_extent(image)
        # Half millimetres are common, and a header's last digit must not decide how they round.
        sizes = zip(image.shape, image.spacing_mm, strict=True)
        shape = [max(int(size * mm / FINE_MM + 0.57), 2) for size, mm in sizes]
        fine = image.onto(image.with_data(torch.empty(0, *shape)))
        unit = 2 * 2 ** len(self.unet.down)
        ends = [n for size in reversed(fine.shape) for n in (0, -size % unit)]
        padded = Volume(functional.pad(fine.data, ends, "replicate"), fine.affine)
        x, y, z = (size // 2 for size in padded.shape)
        cells = padded.with_data(fine.data.new_empty(0, x, y, z))
        brain = brain.with_data(brain.data.to(fine.data))
        offset = cells.points_mm() - centroid(brain, brain.data[0])[:, None, None, None]
        # Along the grid's own axes, which are those that the convolutions see.
        axes = functional.normalize(fine.affine[:3, :3], dim=0).inverse().to(offset)
        rough = brain.onto(cells).data[0]
        inputs = prior_input(
            padded.data[0],
            # A rough mask reaches into the zeros around a skull-stripped brain.
            rough * resize((padded.data[0] > 0).to(rough), rough.shape),
            torch.tensordot(axes, offset, 1),
            voxel_mm or image.spacing_mm,
        )
        x, y, z = fine.shape
        box = slice(0, (x + 1) // 2), slice(0, (y + 1) // 2), slice(0, (z + 1) // 2)
        levels = self.unet.decoded(inputs[None])
        fractions, anatomy = self._probabilities(inputs[None], levels[0], box)
        pathology = inputs[:0, *box]
        if self.context is not None:
            coarse = self.context(coarse_features(levels, inputs[None]))[0].contiguous()
            pathology = resize(coarse, cells.shape, box)
        maps = map(cells.crop(box).with_data, (anatomy, pathology))
        return Prediction(fine.with_data(fractions[:, :x, :y, :z]), *maps)

    def _probabilities(self, inputs: Tensor, merged: Tensor, box: Box) -> tuple[Tensor, Tensor]:
        """The fractions and the anatomy in a box of cells, which starts at the first."""

        def within(part: Box) -> tuple[Tensor, Tensor]:
            outputs = self.unet.read_out(self.unet.features_in(merged, part))
            structures, left, tissues = as_logits(outputs, inputs[..., *part])
            return to_voxels(tissues[0].softmax(0)), torch.cat([structures[0].softmax(0), left])

        if not inputs.is_cpu or torch.is_grad_enabled():
            return within(box)
        x, y, z = (part.stop for part in box)
        fractions, anatomy = (
            inputs.new_empty(CLASSES, 2 * x, 2 * y, 2 * z),
            inputs.new_empty(LEFT + 1, x, y, z),
        )
        slabs = slabs_of((x, y, z))
        for (planes, _, _), found in zip(slabs, in_threads(within, slabs, inputs), strict=True):
            fractions[:, 2 * planes.start : 2 * planes.stop], anatomy[:, planes] = found
        return fractions, anatomy
