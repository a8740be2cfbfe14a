"""Cubes on a scanner's own grid, with their true fractions, that the prior's weights learn on."""

from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from brainseg_torch.core.anatomy import rows_of
from brainseg_torch.core.filters import Spacing, gaussian_blur, pick, resize
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import FOREGROUND
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.cohorts.examples import Example
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.recipes.pairs import Source
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.atrophy import Atrophy
from brainseg_torch.simulation.contrasts import draw_levels
from brainseg_torch.simulation.head_patches import HeadPatch, HeadPatches
from brainseg_torch.simulation.headmaps import MATERIAL
from brainseg_torch.simulation.specimen import in_voxels

SIDE_MM = 112


class _Cubes(HeadPatches):
    """Patches that stay at 1 mm. EM must see a scan on its own grid, so that is chosen after."""

    young, flattened, low_contrast = 0.2, 0.25, 0.15

    def voxel_size(self) -> Spacing:
        return 1.0, 1.0, 1.0

    def _with_pale_nuclei(self, patch: HeadPatch) -> Tensor:
        """Or the weight would tell a phantom by its nuclei alone, and not by its noise."""
        pure, nuclei = patch.fractions[-2:] ** 8, rows_of("deep_gm")
        grey, white = (patch.image * pure).sum((1, 2, 3)) / pure.sum((1, 2, 3)).clamp_min(1)
        is_deep = (patch.structures >= nuclei.start) & (patch.structures < nuclei.stop)
        return patch.image + self.rng.uniform(0.3, 0.6) * (white - grey) * is_deep

    def channels(self, patch: HeadPatch, *, phantom: bool) -> tuple[Volume, Tensor]:
        """The patch in voxels of a random size, sometimes with further contrasts, and its truth."""
        is_picked = phantom and self._chance(0.4)  # Every second voxel, so no more are mixed.
        images = [self._with_pale_nuclei(patch) if is_picked and self._chance(0.7) else patch.image]
        for contrast in ("T2", "PD")[: self.rng.choice(3, p=[0.7, 0.2, 0.1])]:
            levels = torch.from_numpy(draw_levels(contrast, self.rng))
            levels = levels[[MATERIAL[name] for name in ("csf", "cortex", "wm")]]
            image = torch.tensordot(levels / levels[1], patch.fractions[FOREGROUND], 1)
            if not phantom:  # A real one is coarser, and has texture.
                image = gaussian_blur(image, (1.2,) * 3) + 0.06 * self._smooth(image.shape, 1, 4)
            images.append((image + self.rng.uniform(0.02, 0.07) * self._noise(*image.shape)).abs())
        sizes = map(max, Acquisition.voxel_size(self), patch.voxel_mm)
        cube = in_voxels(torch.stack(images))
        shape = [SIDE_MM // 2] * 3 if is_picked else [round(SIDE_MM / mm) for mm in sizes]
        sample = pick if is_picked else resize
        data = sample(cube.data, shape)
        noise = self.rng.uniform(0.1, 0.25) ** 2 * (data.shape != cube.data.shape)
        data = (data + noise * self._noise(*data.shape)).abs()
        return cube.with_data(data), sample(patch.fractions, shape)


@torch.no_grad()
def save_cube(
    model: Segmenter, source: Source, seed: int, path: Path, *, look: str, atrophied: bool
) -> None:
    """A cube with its prior as an `Example`, and its true fractions in a file beside that.

    Its `look` is "usual", "phantom" or "recontrasted". With one seed, an `atrophied` cube and a
    healthy one have the same protocol.
    """
    draw, phantom = _Cubes(seed), look == "phantom"
    draw.recontrasted = float(look == "recontrasted")
    deep = draw.rng.random() < 0.7
    pose = draw.pose(source.head, source.landmarks, SIDE_MM, deep=deep, scan=source.scan)
    cube = draw.specimen(source.head, pose, scan=source.scan, phantom=phantom)
    if atrophied:
        cube = Atrophy(seed).wasted(Atrophy(seed).thinned(cube))
    images, truth = draw.channels(draw.scanned(cube, pose), phantom=phantom)
    images = images.to(model.device)
    channels = [images.with_data(each[None]) for each in images.data]
    prepared = model.prepare(channels, (truth[0] < 0.5).to(model.device), aligned=True)
    truth = truth[FOREGROUND][:, *prepared.box]
    truth = (truth / truth.sum(0).clamp_min(1e-3)).half().contiguous()
    replace_file(path.with_suffix(".truth"), safetensors.torch.save({"fractions": truth}))
    Example(prepared.scan, most_probable(truth.float()) + 1).save(path)
