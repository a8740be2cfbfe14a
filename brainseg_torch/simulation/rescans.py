"""A real head, as if it were scanned again."""

from typing import Literal

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.filters import Spacing, gaussian_blur, resize
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.preprocess.registration import centroid
from brainseg_torch.simulation.acquisition import Acquisition

DRIFT = 0.002  # The standard deviation of a scanner's scale along an axis.
DISTORTION_MM, GAMMA = 0.25, 0.04  # Those of its gradients' distortion, and of its log contrast.
# What a rescan changes, beyond those, the head's pose and motion, the noise and the coil's gain.
Protocol = Literal[
    "same", "noisy", "flat", "fine", "coarse", "thick", "shaded", "turned", "stripped"
]


class Rescans(Acquisition):
    def __call__(self, scan: Volume, brain: Tensor, protocol: Protocol) -> Volume:
        """From a scan near 1 mm, and its `brain` (X, Y, Z) of GM and WM."""
        rng, image = self.rng, scan.data[0] / scan.data[0][brain].mean()
        kept = self._stripped(scan, brain) if protocol == "stripped" else image > 0
        if protocol == "flat":  # Less contrast between GM and WM.
            image = image - rng.uniform(0.25, 0.55) * (image - 0.8).clamp(0, 0.6)
        image = image.clamp_min(0) ** rng.lognormal(0, GAMMA)
        shaken = image.roll(int(rng.integers(1, 3)), int(rng.integers(3)))
        image = image.lerp(shaken, rng.uniform(0, 0.4) ** 2)
        centre = centroid(scan, brain.to(image))
        coarse = scan.with_data(image[None]).resampled(8)
        offsets = coarse.points_mm() - centre[:, None, None, None]
        gain = self.uneven_gain(coarse.shape, 8, 0.03)
        gain += self.coil(offsets, steep=protocol == "shaded") * (
            1 if protocol == "shaded" else 0.3
        )
        image = image * resize(gain.exp(), image.shape)
        moved = self._moved(scan.with_data(torch.stack([image, kept.to(image)])), centre, protocol)
        sizes = zip(scan.shape, scan.spacing_mm, self._voxels(protocol), strict=True)
        image, kept = resize(moved, [round(n * mm / max(new, mm)) for n, mm, new in sizes])
        sigma = rng.uniform(0.05, 0.11) if protocol == "noisy" else rng.uniform(0.02, 0.045)
        sigma *= (image.numel() / brain.numel()) ** 0.25
        return scan.with_data((self.noisy(image, sigma, sigma) * (kept > 0.5))[None])

    def _moved(self, maps: Volume, centre: Tensor, protocol: str) -> Tensor:
        degrees = self.rng.normal(0, (13, 13, 18) if protocol == "turned" else (4, 2, 2))
        linear = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        matrix = torch.eye(4, dtype=torch.float64)
        matrix[:3, :3] = torch.from_numpy(linear * self.rng.normal(1, DRIFT, 3))
        matrix[:3, 3] = centre + self._noise(3) - matrix[:3, :3] @ centre.double()
        distortion = torch.stack([self._smooth(maps.shape, 1, 60) for _ in range(3)])
        points = transform(matrix, maps.points_mm()) + DISTORTION_MM * distortion
        return maps.sample(points, pad="zeros")

    def _voxels(self, protocol: str) -> Spacing:
        mm = {"fine": self.rng.uniform(1.2, 1.6), "coarse": self.rng.uniform(1.8, 2)}.get(
            protocol, 0
        )
        x, y, z = np.roll(
            [self.rng.uniform(3, 6) if protocol == "thick" else mm, mm, mm], self.rng.integers(3)
        )
        return x, y, z

    def _stripped(self, scan: Volume, brain: Tensor) -> Tensor:
        """A mask that leaves up to about 4 mm around the brain."""
        near = gaussian_blur(brain.float(), [2.5 / mm for mm in scan.spacing_mm])
        return brain | (near > self.rng.uniform(0.04, 0.25))
