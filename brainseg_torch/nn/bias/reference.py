"""The local white-matter reference of Cappabianco 2010, section 2."""

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.filters import Spacing, gaussian_blur, resize

CELL_MM = 6


class WhiteMatterReference(nn.Module):
    """The median of the `count` whitest voxels within `radius_mm`, on a grid of 6 mm cells."""

    def __init__(self, *, radius_mm: PositiveFloat = 18.3, count: PositiveInt = 40) -> None:
        super().__init__()
        self.radius_mm, self.count = radius_mm, count

    def forward(self, whiteness: Tensor, mask: Tensor, spacing_mm: Spacing) -> Tensor:
        """The reference (X, Y, Z) of an image in which white matter has the highest values."""
        cell = [max(round(CELL_MM / mm), 1) for mm in spacing_mm]
        padding = [
            p for n, c in zip(mask.shape[::-1], cell[::-1], strict=True) for p in (0, -n % c)
        ]
        values = functional.pad(whiteness.masked_fill(~mask, -torch.inf), padding, value=-torch.inf)
        cells = values.unfold(0, cell[0], cell[0]).unfold(1, cell[1], cell[1])
        cells = cells.unfold(2, cell[2], cell[2]).flatten(3)
        best = cells.topk(min(self.count, cells.shape[3])).values
        cell_mm = torch.tensor(cell).float() * torch.tensor(spacing_mm)
        reach = int(self.radius_mm / cell_mm.min())
        around = functional.pad(best, (0, 0) + (reach,) * 6, value=-torch.inf)
        offsets = torch.cartesian_prod(*[torch.arange(2 * reach + 1)] * 3)
        sphere = offsets[((offsets - reach) * cell_mm).norm(dim=1) <= self.radius_mm]
        (x, y, z), top = best.shape[:3], best[..., :0]
        for some in sphere.split(16):
            lists = [around[i : i + x, j : j + y, k : k + z] for i, j, k in some.tolist()]
            top = torch.cat([top, *lists], 3)
            top = top.topk(min(self.count, top.shape[3])).values
        median = top[..., top.shape[3] // 2]
        known = median.isfinite() & best[..., 0].isfinite()
        total, weight = gaussian_blur(torch.stack([median.where(known, 0), known]), (1.5,) * 3)
        mean = median.where(known, 0).sum() / known.sum()
        reference = resize((total + 1e-4 * mean) / (weight + 1e-4), values.shape)
        return reference[: mask.shape[0], : mask.shape[1], : mask.shape[2]]
