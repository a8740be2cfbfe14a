"""Priors that learn from labelled scans."""

from collections.abc import Sequence

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.errors import SettingsError
from brainseg_torch.features.bank import FeatureBank
from brainseg_torch.features.boxes import FeatureReader
from brainseg_torch.features.maps import MapName, map_rows, read_maps
from brainseg_torch.filters import coarser, in_chunks, resize
from brainseg_torch.priors.trees import Trees
from brainseg_torch.scan import Scan


class TreePrior(nn.Module):
    """Trees on a bank of features, on voxels no smaller than `resolution_mm`.

    The probabilities of a `previous` prior become a map for this one's features.
    """

    def __init__(
        self,
        *,
        features: FeatureBank,
        trees: Trees,
        resolution_mm: PositiveFloat = 2.0,
        previous: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if previous is None and "previous" in features.names:
            raise SettingsError("The features read the map 'previous', but no such prior is set.")
        self.previous, self.features, self.trees = previous, features, trees
        self.resolution_mm = resolution_mm

    def forward(self, scan: Scan) -> Tensor:
        """Logits (1 + K, ...) at the prior's resolution. Far from the mask they are flat."""
        region = self.region(scan)
        voxels = region.flatten().nonzero()[:, 0]
        read = self.read(scan, voxels)
        order = torch.arange(len(voxels), device=voxels.device)
        logits = in_chunks(lambda some: self.trees(read[some]), order, size=1 << 14)
        outside = logits.new_zeros(len(logits), region.numel())
        outside[0] = 10
        return outside.index_copy_(1, voxels, logits).unflatten(1, region.shape)

    def region(self, scan: Scan) -> Tensor:
        """The voxels of the prior's grid that touch the mask."""
        shape = coarser(scan.mask.shape, scan.spacing_mm, self.resolution_mm)
        return resize(scan.mask.float(), shape) > 0

    def read(self, scan: Scan, voxels: Tensor) -> FeatureReader:
        previous = None if self.previous is None else self.previous(scan).softmax(0)
        return self.features(scan.averaged(self.resolution_mm).corrected(), voxels, previous)


class UNetPrior(nn.Module):
    """A MONAI U-Net on named maps, which learns to correct the atlas."""

    def __init__(
        self,
        *,
        n_classes: int,
        n_channels: int,
        maps: Sequence[MapName] = ("intensity", "atlas", "sketch"),
        widths: Sequence[PositiveInt] = (16, 32, 48),
        resolution_mm: PositiveFloat = 1.0,
    ) -> None:
        from monai.networks.nets import UNet  # Slow to import, and only this prior needs it.

        super().__init__()
        self.maps, self.n_channels, self.resolution_mm = maps, n_channels, resolution_mm
        rows = sum(map_rows(name, n_classes, n_channels) for name in maps)
        strides = (1,) + (2,) * (len(widths) - 1)
        self.unit = 2 ** (len(widths) - 1)
        self.network = UNet(
            3, rows, 1 + n_classes, (widths[0], *widths[1:], widths[-1]), strides, norm=None
        )

    def forward(self, scan: Scan) -> Tensor:
        scan = scan.averaged(self.resolution_mm).corrected()
        maps = torch.cat(read_maps(scan, self.maps, self.n_channels))
        x, y, z = scan.mask.shape
        maps = nn.functional.pad(maps, (0, -z % self.unit, 0, -y % self.unit, 0, -x % self.unit))
        return self.network(maps[None])[0, :, :x, :y, :z] + (scan.on_grid(scan.atlas) + 0.01).log()
