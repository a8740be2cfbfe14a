"""Synthetic whole brains at 1 mm, for the bundled lesion detector."""

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.scan import one_hot
from brainseg_torch.core.tissues import PRIOR_CLASSES, merge_prior_classes
from brainseg_torch.core.volume import Volume
from brainseg_torch.simulation.brains import PART_OF, SHADES, SIDES, SUBSTANCE, BrainMap
from brainseg_torch.simulation.contrasts import draw_substances
from brainseg_torch.simulation.draws import Draws


def _look_up(table: Tensor, brain: BrainMap) -> Tensor:
    """From a table (substances, SHADES)."""
    return table.flatten().repeat_interleave(SIDES)[brain.codes.int()]


def tissue_labels(brain: BrainMap) -> Tensor:
    classes = torch.tensor([PRIOR_CLASSES.index(part.tissue_prior) for part in PARTS.values()])
    tissue = merge_prior_classes(one_hot(classes[:, None, None], len(PRIOR_CLASSES)).byte()).argmax(
        0
    )
    return _look_up(tissue.flatten()[PART_OF].byte().repeat_interleave(SHADES), brain)


def to_ras(brain: BrainMap, data: Tensor) -> Volume:
    """Maps of the brain's voxels, in a world that is turned as the atlas is."""
    left, _, right = torch.linalg.svd(brain.to_atlas[:3, :3].double())
    return Volume(data, torch.block_diag(left @ right, torch.ones(1, 1)))


class BrainSynthesiser(Draws):
    """Synthesises a whole brain at 1 mm, on the grid of its label map."""

    def __call__(self, brain: BrainMap, contrast: str, *, healthy: bool = False) -> Tensor:
        """A `healthy` brain has no lesions, and in FLAIR a bright rim around its ventricles."""
        rng, shape = self.rng, brain.codes.shape
        levels, roughness = draw_substances(contrast, rng)
        if healthy:
            levels[SUBSTANCE["wm_lesion"]] = 1
            depth = np.array([0, 0, rng.uniform(0, 1), 1]) * (contrast == "FLAIR")
            levels[SUBSTANCE["rim"]] = 1 + rng.uniform(0.2, 0.8) * depth
            roughness[SUBSTANCE["rim"]] = rng.uniform(0, 0.15) * depth
        plain = rng.uniform(0, 1.3) ** 2  # Simulations, which users try first, have no texture.
        level, rough = (
            _look_up(torch.from_numpy(t), brain) for t in (levels, roughness * min(plain, 1))
        )
        image = (level + rough * self._smooth(shape, 1, rng.uniform(3, 7))).clamp_min(0)
        image = gaussian_blur(image, (rng.uniform(0.45, 0.8),) * 3)
        image *= (rng.uniform(0, 0.08) * self._smooth(shape, 1, 120)).exp()
        sigma = rng.uniform(0.12, 0.3) ** 2 * (2 if contrast == "T2" else 1)
        return (image + sigma * self._noise(*shape)).abs() * (brain.codes >= SHADES * SIDES)
