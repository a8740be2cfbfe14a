"""Priors that read a map which the scan already carries."""

from pydantic import NonNegativeFloat
from torch import Tensor, nn

from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import merge_sketch


class AtlasPrior(nn.Module):
    """The aligned atlas, plus a `floor` that weakens it (Awate 2006, eq. 18)."""

    def __init__(self, *, floor: NonNegativeFloat = 0.0) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, scan: Scan) -> Tensor:
        return (scan.atlas + self.floor + 1e-4).log()


class SketchPrior(nn.Module):
    """The brain finder's own coarse tissue map."""

    def forward(self, scan: Scan) -> Tensor:
        return (merge_sketch(scan.sketch) + 1e-4).log()
