"""Priors that learn from labelled scans."""

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.filters import resize
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.threads import in_threads
from brainseg_torch.core.tissues import BACKGROUND
from brainseg_torch.nn.features.bank import FeatureBank
from brainseg_torch.nn.features.boxes import FeatureReader
from brainseg_torch.nn.priors.grids import VoxelSize, prior_shape
from brainseg_torch.nn.priors.trees import Trees


class TreePrior(nn.Module):
    """Trees on a bank of features, on voxels no smaller than `resolution_mm`.

    The probabilities of a `previous` prior become a map for this one's features. Training sets
    `voxel_mm` to its cohort's, and scans with other voxels are resampled to that.
    """

    def __init__(
        self,
        *,
        features: FeatureBank,
        trees: Trees,
        resolution_mm: PositiveFloat = 2.0,
        previous: nn.Module | None = None,
        voxel_mm: VoxelSize | None = None,
    ) -> None:
        super().__init__()
        if previous is None and "previous" in features.names:
            raise SettingsError("The features read the map 'previous', but no such prior is set.")
        self.previous, self.features, self.trees = previous, features, trees
        self.resolution_mm, self.voxel_mm = resolution_mm, voxel_mm

    def forward(self, scan: Scan) -> Tensor:
        """Logits (1 + K, ...) at the prior's resolution. Outside the mask they say background."""
        region = self.region(scan)
        voxels = region.flatten().nonzero()[:, 0]
        read = self.read(scan, voxels)
        order = torch.arange(len(voxels), device=voxels.device)
        # The backward pass of each chunk fills a gradient for all the filtered volumes.
        size = 1 << (19 if read.filtered.requires_grad or not order.is_cpu else 15)
        chunks = in_threads(lambda some: self.trees(read[some]), order.split(size), order)
        logits = torch.cat([*chunks], 1)
        outside = logits.new_zeros(len(logits), region.numel())
        outside[BACKGROUND] = 10
        return outside.index_copy_(1, voxels, logits).unflatten(1, region.shape)

    def region(self, scan: Scan) -> Tensor:
        """The voxels of the prior's grid that touch the mask."""
        shape = prior_shape(scan, self.resolution_mm, self.voxel_mm)
        return resize(scan.mask.float(), shape) > 0

    def read(self, scan: Scan, voxels: Tensor) -> FeatureReader:
        previous = None if self.previous is None else self.previous(scan).softmax(0)
        scan = scan.resized(prior_shape(scan, self.resolution_mm, self.voxel_mm))
        return self.features(scan.corrected(), voxels, previous)


class AveragePrior(nn.Module):
    """The mean of two priors' probabilities, on the first one's grid. Each is trained alone."""

    def __init__(self, *, first: nn.Module, second: nn.Module) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, scan: Scan) -> Tensor:
        first, second = (prior(scan).softmax(0) for prior in (self.first, self.second))
        return (first.lerp(resize(second, first.shape[1:]), 0.5) + 1e-8).log()
