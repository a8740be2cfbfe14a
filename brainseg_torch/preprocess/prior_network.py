"""The prior network on volumes: its input from a head, and its prediction in the head's space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.anatomy import LEFT, as_tissue_prior
from brainseg_torch.core.filters import Spacing, coarser, resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.precision import quick_tanh
from brainseg_torch.core.volume import Volume
from brainseg_torch.nn.context import coarse_features, doubled
from brainseg_torch.nn.inferers import (
    PaddedBatch,
    QuickKernels,
    before_last_layer,
    in_slabs,
    may_run_in_slabs,
)
from brainseg_torch.nn.prior_network import CLASSES, PriorNetwork, as_logits, to_cells, to_voxels
from brainseg_torch.preprocess.intensity import network_input
from brainseg_torch.preprocess.registration import centroid

FINE_MM = 1.0
POSITION_UNIT_MM = 50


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


class View(NamedTuple):
    """An image for the network, and roughly where its `brain` is.

    `voxel_mm` is the size of the acquired voxels, if the image has been resampled since.
    """

    image: Volume
    brain: Volume
    voxel_mm: Spacing | None = None

    def fine_grid(self) -> Volume:
        """The image's field of view in voxels of 1 mm."""
        # Half millimetres are common, and a header's last digit must not decide how they round.
        sizes = zip(self.image.shape, self.image.spacing_mm, strict=True)
        shape = [max(int(size * mm / FINE_MM + 0.57), 2) for size, mm in sizes]
        return self.image.with_data(torch.empty(0, *shape))

    def inputs(self, unit: int) -> Volume:
        """`prior_input`, on a grid that is lengthened to a multiple of `unit` cells."""
        fine = self.image.onto(self.fine_grid())
        ends = [n for size in reversed(fine.shape) for n in (0, -size % (2 * unit))]
        padded = Volume(functional.pad(fine.data, ends, "replicate"), fine.affine)
        cells = padded.with_data(fine.data.new_empty(0, *(size // 2 for size in padded.shape)))
        brain = self.brain.with_data(self.brain.data.to(fine.data))
        offset = cells.points_mm() - centroid(brain, brain.data[0])[:, None, None, None]
        # Along the grid's own axes, which are those that the convolutions see.
        axes = functional.normalize(fine.affine[:3, :3], dim=0).inverse().to(offset)
        rough = brain.onto(cells).data[0]
        inputs = prior_input(
            padded.data[0],
            # A rough mask reaches into the zeros around a skull-stripped brain.
            rough * resize((padded.data[0] > 0).to(rough), rough.shape),
            torch.tensordot(axes, offset, 1),
            self.voxel_mm or self.image.spacing_mm,
        )
        return Volume(inputs, cells.affine)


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


def _cells_of(shape: Sequence[int]) -> Box:
    x, y, z = (slice(0, (size + 1) // 2) for size in shape)
    return x, y, z


class PriorInferer(nn.Module):
    """Runs the network once on a batch of views, of any shapes and voxel sizes."""

    def __init__(self, network: PriorNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, views: Sequence[View]) -> list[Prediction]:
        """A prediction over each image's field of view."""
        inputs = [view.inputs(self.network.unet.unit) for view in views]
        grids, batch = [view.fine_grid() for view in views], PaddedBatch([v.data for v in inputs])
        box = _cells_of([max(sizes) for sizes in zip(*(g.shape for g in grids), strict=True)])
        is_plain = type(self.network) is PriorNetwork  # And not compiled, for example.
        is_plain = is_plain and may_run_in_slabs(self.network, batch.data)
        predicted, found = self._slabs(batch, box) if is_plain else self._whole(batch), []
        for grid, cells, fractions, *maps in zip(grids, inputs, *predicted, strict=True):
            (x, y, z), own = grid.shape, _cells_of(grid.shape)
            coarse = (Volume(each[:, *own], cells.affine) for each in maps)
            found.append(Prediction(Volume(fractions[:, :x, :y, :z], grid.affine), *coarse))
        return found

    def _whole(self, batch: PaddedBatch) -> tuple[Tensor, Tensor, Tensor]:
        """The maps (B, ...) of a `Prediction`."""
        with QuickKernels(), batch:
            logits = self.network(batch.data)
        anatomy = torch.cat([logits["structures"].softmax(1), logits["left"]], 1)
        pathology = logits.get("pathology", anatomy[:, :0])
        return logits["tissues"].softmax(1), anatomy, pathology.contiguous()

    def _slabs(self, batch: PaddedBatch, box: Box) -> tuple[Tensor, Tensor, Tensor]:
        """`_whole`, for at least a box of cells, in less time and memory on a CPU."""
        unet, context, inputs = self.network.unet, self.network.context, batch.data

        def finish(outputs: Tensor, part: Box) -> tuple[Tensor, Tensor]:
            structures, left, tissues = as_logits(outputs, inputs[..., *part])
            anatomy = torch.cat([structures.softmax(1), left[:, None]], 1)
            return to_voxels(tissues.softmax(1)), anatomy

        with batch:
            levels = before_last_layer(unet, inputs)
        x, y, z = shape = [part.stop for part in box]
        fractions = inputs.new_empty(len(inputs), CLASSES, 2 * x, 2 * y, 2 * z)
        anatomy = inputs.new_empty(len(inputs), LEFT + 1, x, y, z)
        for planes, found in in_slabs(unet, batch.cleared(levels[0]), shape, finish):
            fractions[:, :, 2 * planes.start : 2 * planes.stop], anatomy[:, :, planes] = found
        if context is None:
            return fractions, anatomy, anatomy[:, :0]
        with QuickKernels(), batch:
            pathology = doubled(context(coarse_features(levels, inputs)))
        return fractions, anatomy, pathology.contiguous()
