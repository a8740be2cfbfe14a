"""The maps of a segmentation, carried from the brain's box to the grid of the scan's file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.images import Grid, Image
from brainseg_torch.models.segmenter import Segmentation


@dataclass(frozen=True)
class Maps:
    """A segmentation with the images that it came from, and the edits as `Inputs` holds them."""

    images: Sequence[Image]
    found: Segmentation
    edits: Mapping[str, Tensor] = field(default_factory=dict)
    edits_digest: str | None = None

    @property
    def grid(self) -> Grid:
        return self.images[0].grid

    @property
    def box(self) -> Box:
        return self.found.prepared.box

    @cached_property
    def boxed_labels(self) -> Tensor:
        estimate = self.found.estimate
        labels = (most_probable(estimate.posterior) + 1) * estimate.mask
        return labels.masked_fill_(self.found.prepared.lesion, len(estimate.posterior) + 1)

    def boxed_scan(self) -> Volume:
        return self.images[0].volume.crop(self.box).to(self.found.fractions.device)

    def placed(self, voxels: Tensor) -> Tensor:
        return self.grid.place(voxels, self.box)

    def log_bias(self, channel: int) -> Volume:
        values = self.found.log_bias[channel : channel + 1]
        return self.images[0].volume.crop(self.box).with_data(values)

    def bias(self, channel: int) -> Tensor:
        log = self.log_bias(channel)
        return self.grid.interpolate(log.with_data(log.data.exp()), self.images[0].volume)

    def corrected(self, channel: int) -> Tensor:
        bias = self.bias(channel)
        first, scan = (self.images[index].volume.to(bias.device) for index in (0, channel))
        values = scan.data[0]
        if channel:
            points = transform(self.found.prepared.others[channel - 1], first.points_mm())
            values = scan.sample(points, pad="zeros")[0]
        return torch.div(self.grid.to_file(values), bias, out=bias)

    def is_boxed(self, volume: Volume) -> bool:
        return volume.same_grid(self.images[0].volume.crop(self.box))

    def in_file_grid(self, volume: Volume) -> Tensor | None:
        """A map on the brain's box or on the whole scan, as the file lays it out. Else None."""
        scan = self.images[0].volume
        if len(volume.data) > 1:
            return None
        if volume.same_grid(scan):
            return self.grid.to_file(volume.data[0])
        return self.placed(volume.data[0]) if self.is_boxed(volume) else None
