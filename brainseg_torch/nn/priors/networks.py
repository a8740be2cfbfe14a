"""Priors that are convolutional networks on named maps."""

from collections.abc import Sequence

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.scan import Scan
from brainseg_torch.nn.features.maps import MapName, map_rows, read_maps
from brainseg_torch.nn.layers import padded_to_multiple
from brainseg_torch.nn.priors.grids import VoxelSize, prior_shape
from brainseg_torch.nn.unet import ResidualUNet


class NetworkPrior(nn.Module):
    """A network that learns to correct the atlas, on voxels no smaller than `resolution_mm`.

    It reads `maps`, the mask and the atlas. It has no normalisation layers, so that patches and
    whole brains agree. Training sets `voxel_mm` to its cohort's, and scans with other voxels are
    resampled to that.
    """

    def __init__(
        self,
        *,
        n_classes: int,
        n_channels: int,
        maps: Sequence[MapName] = ("intensity", "likelihood", "tissue_prior"),
        widths: Sequence[PositiveInt] = (16, 32, 48),
        resolution_mm: PositiveFloat = 1.0,
        voxel_mm: VoxelSize | None = None,
    ) -> None:
        super().__init__()
        if "previous" in maps or len(widths) < 2:
            raise SettingsError("A network needs two widths or more, and cannot read 'previous'.")
        self.maps, self.n_channels, self.resolution_mm = (*maps, "atlas"), n_channels, resolution_mm
        self.voxel_mm = voxel_mm
        self.outputs, self.unit = 1 + n_classes, 2 ** (len(widths) - 1)
        rows = 1 + sum(map_rows(name, n_classes, n_channels) for name in self.maps)
        self.network = self._network(rows, widths)

    def _network(self, rows: int, widths: Sequence[int]) -> nn.Module:
        raise NotImplementedError

    def forward(self, scan: Scan) -> Tensor:
        return self.logits(self.inputs(scan)[None])[0]

    def inputs(self, scan: Scan) -> Tensor:
        """(R, X, Y, Z): the mask, then the maps, of which the atlas is the last."""
        scan = scan.resized(prior_shape(scan, self.resolution_mm, self.voxel_mm)).corrected()
        maps = read_maps(scan, self.maps, self.n_channels)
        return torch.cat([scan.mask[None].to(scan.image), *maps]).clamp_(-4, 3)

    def logits(self, inputs: Tensor) -> Tensor:
        """(B, 1 + K, X, Y, Z) from a batch of `inputs`, or of patches of them."""
        x, y, z = inputs.shape[2:]
        change = self.network(padded_to_multiple(inputs, self.unit))[..., :x, :y, :z]
        return (inputs[:, -self.outputs :] + 0.01).log() + change


class ResidualPrior(NetworkPrior):
    """A `ResidualUNet`, as in brain extraction."""

    def _network(self, rows: int, widths: Sequence[int]) -> nn.Module:
        return ResidualUNet(inputs=rows, widths=widths, classes=self.outputs)


class UNetPrior(NetworkPrior):
    """MONAI's U-Net."""

    def _network(self, rows: int, widths: Sequence[int]) -> nn.Module:
        from monai.networks.nets import UNet  # Slow to import, and only this prior needs it.

        strides = (1,) + (2,) * (len(widths) - 1)
        return UNet(3, rows, self.outputs, (*widths, widths[-1]), strides, norm=None)
