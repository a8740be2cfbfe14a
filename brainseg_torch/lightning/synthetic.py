"""The simulator as a data set."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.nested import unknown
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import merge_prior_classes
from brainseg_torch.io.images import explaining
from brainseg_torch.simulation.contrasts import CONTRASTS
from brainseg_torch.simulation.demo_head import demo_head
from brainseg_torch.simulation.headmaps import HeadMap, encode_head, read_materials
from brainseg_torch.simulation.simulator import HeadSimulator

FIELD_OF_VIEW_MM = 192, 224, 192


@lru_cache(maxsize=32)
def _head(path: Path | None) -> HeadMap:
    if path is None:
        return demo_head()
    with explaining(str(path)):
        return encode_head(read_materials(path))


class SyntheticHeads(Dataset[dict[str, Tensor]]):
    """Simulated whole heads, each with its own shape, pose, contrast, bias field and noise.

    Item `i` is always the same head. It holds the `image` (1, X, Y, Z), its `label` (1, X, Y, Z)
    with 1 CSF, 2 GM and 3 WM, the true `fractions` (3, X, Y, Z) of those, and the `affine` (4, 4).

    Args:
        label_maps: Whole heads at 1 mm in SynthSeg's numbers. The default is the demo's one head.
        length: The number of items.
        spacing_mm: Their voxel size.
        contrast: T1, T2, PD or FLAIR. By default each item draws one.
        seed: The random seed.
    """

    def __init__(
        self,
        label_maps: Sequence[str | Path] = (),
        *,
        length: int = 100,
        spacing_mm: float = 2.0,
        contrast: str | None = None,
        seed: int = 0,
    ) -> None:
        if contrast not in (None, *CONTRASTS):
            raise unknown("contrast", contrast, CONTRASTS)
        if not 0.5 <= spacing_mm <= 8:
            raise SettingsError(f"`spacing_mm` must be from 0.5 to 8, and is {spacing_mm!r}.")
        self.maps: Sequence[Path | None] = [*map(Path, label_maps)] or [None]
        self.length, self.spacing_mm, self.contrast, self.seed = length, spacing_mm, contrast, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        index, mm = range(self.length)[index], self.spacing_mm
        x, y, z = (round(size / mm) for size in FIELD_OF_VIEW_MM)
        simulate = HeadSimulator(self.seed * 10**10 + index)
        head = simulate(
            _head(self.maps[index % len(self.maps)]), (x, y, z), mm, contrast=self.contrast
        )
        fractions = merge_prior_classes(head.fractions)
        return {
            "image": head.image[None],
            "label": most_probable(fractions)[None],
            "fractions": fractions[1:],
            "affine": torch.diag(torch.tensor([mm, mm, mm, 1], dtype=torch.float64)),
        }
