"""The random numbers that the simulators share."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from brainseg_torch.core.filters import gaussian_blur, resize


class Draws:
    """A seeded random stream."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def _chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def _noise(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32))

    def _smooth(self, shape: Sequence[int], spacing_mm: float, scale_mm: float) -> Tensor:
        knots = [int(size * spacing_mm / scale_mm) + 2 for size in shape]
        return resize(gaussian_blur(self._noise(*knots), (0.6,) * 3) * 2.5, shape)
