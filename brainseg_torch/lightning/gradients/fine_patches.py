"""Patches to fine-tune the prior network on, as they were scanned and under other protocols."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset

from brainseg_torch.core.filters import Spacing, along_axes, interpolation_matrix, pick, resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import one_hot
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.lightning.gradients.patches import patch_centres
from brainseg_torch.models.fine_tuned import channel_inputs, in_working_voxels, on_working_grid
from brainseg_torch.nn.priors.grids import VoxelSize
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.appearance import Appearance

REFERENCE_CELLS = 4096  # So many of the brain's cells set a patch's scale of intensity.
# The shares of the patches that get another contrast, larger voxels and more noise. The network can
# tell those. What it cannot tell, such as a gain, would only blur the lab's thresholds.
RECONTRASTED, COARSER, NOISIER = 0.22, 0.25, 0.1


@torch.no_grad()
def save_source(example: Example, voxel_mm: VoxelSize | None, path: Path) -> Path:
    """Store what patches are cut from. The labels stay on the scan's own grid."""
    fine = on_working_grid(example.scan, voxel_mm)
    assert fine.prior_fractions is not None
    halved = [size // 2 for size in fine.mask.shape]
    cells = resize(fine.image, halved)
    blurred = resize(resize(cells, fine.mask.shape), halved)  # As from voxels of twice the size.
    cells = torch.stack([cells, blurred])[..., pick(fine.mask, halved)]
    tensors = {
        "image": fine.image.half(),
        "fractions": (255 * fine.on_grid(fine.prior_fractions)).round().byte(),
        "position": fine.position,
        "labels": example.labels,
        "centres": patch_centres(pick(example.labels, fine.mask.shape).cpu(), fine.mask.cpu()),
        "references": cells[..., :: cells.shape[2] // REFERENCE_CELLS + 1],
        "voxel_mm": torch.tensor(in_working_voxels(example.scan, fine)),
    }
    content = safetensors.torch.save({n: t.cpu().contiguous() for n, t in tensors.items()})
    replace_file(path, content)
    return path


def _truth(labels: Any, shape: Sequence[int], box: Box, classes: int) -> Tensor:
    """The fractions (1 + K, ...) of stored labels, in a box of another grid over their view."""
    matrices, used = [], []
    for old, new, part in zip(labels.get_shape(), shape, box, strict=True):
        matrix = interpolation_matrix(old, new, old / new, (old / new - 1) / 2)[part]
        first, last = matrix.any(0).nonzero()[[0, -1], 0].tolist()
        used.append(slice(first, last + 1))
        matrices.append(matrix[:, used[-1]])
    return along_axes(one_hot(labels[tuple(used)], 1 + classes).float(), matrices)


class _Protocols(Acquisition, Appearance):
    contrasts: Mapping[str, float] = {"FLAIR": 0.45, "T2": 0.4, "PD": 0.15}

    def in_contrast(self, image: Tensor, fractions: Tensor) -> Tensor | None:
        """A cube (C, X, Y, Z) in another contrast, if that is drawn."""
        if len(image) > 1 or not self._chance(RECONTRASTED):
            return None
        return self._in_another_contrast(image[0], fractions)[0][None] * (image > 0)

    def scanned_again(self, image: Tensor, own_mm: Spacing) -> tuple[Tensor, Spacing]:
        """The cube, perhaps coarser and noisier, and its voxel size."""
        rng = self.rng
        if self._chance(COARSER):
            factor = rng.uniform(1.3, 2.3)
            drawn = [mm * factor for mm in own_mm] if self._chance(0.6) else self.voxel_size()
            x, y, z = (min(max(*pair, 1), 8) for pair in zip(drawn, own_mm, strict=True))
            image = torch.stack([self.acquire(each, (x, y, z), 0, 0) for each in image])
            own_mm = x, y, z
        if self._chance(NOISIER):
            image = self.noisy(image, rng.uniform(0, 0.26) ** 2, 0) * (image > 0)
        return image, own_mm


class FinePatches(Dataset[tuple[Tensor, Tensor]]):
    """Inputs, and the true fractions of the classes, which are 0 where nothing was drawn.

    `paths` come from `save_source`. Item `i` is always the same patch.
    """

    def __init__(self, paths: Sequence[Path], classes: int, *, side_mm: float, seed: int) -> None:
        self.paths, self.classes, self.seed = paths, classes, seed
        self.side = 16 * max(round(side_mm / 16), 1)  # The U-Net halves its cells three times.

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        draw = _Protocols(self.seed * 10**10 + index)
        with safetensors.safe_open(self.paths[index % len(self.paths)], "pt") as file:
            shape, centres = file.get_slice("image").get_shape()[1:], file.get_tensor("centres")
            centre = centres[draw.rng.integers(len(centres))].numpy() + draw.rng.integers(-8, 9, 3)
            ends = zip((centre - self.side // 2).tolist(), shape, strict=True)
            starts = [max(min(start, size - self.side), 0) for start, size in ends]
            x, y, z = (
                slice(at, min(at + self.side, n)) for at, n in zip(starts, shape, strict=True)
            )
            maps = [
                file.get_slice("image")[:, x, y, z].float(),
                file.get_slice("fractions")[:, x, y, z] / 255,
                resize(file.get_tensor("position"), shape, (x, y, z)),
                _truth(file.get_slice("labels"), shape, (x, y, z), self.classes),
            ]
            references, voxel_mm = file.get_tensor("references"), file.get_tensor("voxel_mm")
        edges = [n for size in reversed(maps[0].shape[1:]) for n in (0, self.side - size)]
        maps = [functional.pad(each, edges) for each in maps] if any(edges) else maps
        (image, fractions, position, truth), cells = maps, [self.side // 2] * 3
        position = resize(position, cells)
        changed = draw.in_contrast(image, fractions)
        image, size = draw.scanned_again(image if changed is None else changed, voxel_mm.tolist())
        if changed is not None:  # The rest of the brain is as it was, so it cannot set the scale.
            return channel_inputs(image, resize(1 - fractions[0], cells), position, size), truth
        coarseness = (torch.tensor(size) / voxel_mm - 1).mean().clamp_max(1.5)
        references = references[0].lerp(references[1], coarseness)
        brain = torch.ones_like(references[0])
        return channel_inputs(image, brain, position, size, references), truth
