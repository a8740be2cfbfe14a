"""What a scanner and its protocol do to an image: bias, resolution and noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from brainseg_torch.core.filters import Spacing, along_axes, interpolation_matrix
from brainseg_torch.simulation.draws import Draws

BRAIN_RADII_MM = 66.0, 84.0, 64.0


class Acquisition(Draws):
    """The one scanner of all simulations. It takes images whose brain has a mean near 1."""

    def voxel_size(self) -> Spacing:
        """1 mm, larger cubes, or thick slices."""
        rng, kind = self.rng, self.rng.random()
        sizes = [1.0] * 3
        if kind < 0.12:
            sizes = rng.uniform(1, 1.4, 3).tolist()
        elif kind < 0.32:
            sizes = [min(rng.uniform(1.3, 2.4), 2.0) if self._chance(0.9) else 3.0] * 3
        elif kind < 0.52:
            sizes = [max(rng.uniform(0.2, 1.7), 1)] * 3
            sizes[rng.choice(3, p=[0.2, 0.2, 0.6])] = rng.uniform(2.5, 7)
        return sizes[0], sizes[1], sizes[2]

    def coil(self, position_mm: Tensor, *, steep: bool) -> Tensor:
        """A log gain at positions (3, ...), which tilts across the head and rises to the scalp.

        A `steep` one is that of an uncorrected surface coil: up to 2.6 times at 75 mm.
        """
        rng, offset = self.rng, position_mm.movedim(0, -1) / 75 - 0.16 * self._noise(3)
        rise = rng.uniform(0.3, 0.95) if steep else rng.uniform(-0.3, 0.5) * self._chance(0.3)
        tilt = rng.uniform(0, 0.3 if steep else 0.12) * self._noise(3)
        return rise * offset.square().sum(-1).clamp_max(2) + offset @ tilt

    def uneven_gain(self, shape: Sequence[int], spacing_mm: float, strength: float) -> Tensor:
        """A smooth log gain, with a standard deviation of about `strength`."""
        return strength * self._smooth(shape, spacing_mm, self.rng.uniform(60, 160))

    def noisy(self, image: Tensor, sigma: float, floor: float) -> Tensor:
        """The magnitude of a noisy signal. `floor` stands for the noise that is out of phase."""
        return (image + sigma * self._noise(*image.shape)).square_().add_(floor**2).sqrt_()

    def bias(self, position_mm: Tensor, *, steep: bool) -> tuple[Tensor, Tensor]:
        """A bias field on a grid of 2 mm, and the same at as many places all over a brain."""
        rng, shape = self.rng, position_mm.shape[1:]
        uneven = self.uneven_gain(shape, 2, rng.uniform(0, 0.45) ** 2)
        towards = self._noise(3, *shape)
        radius = torch.from_numpy(rng.random(shape, "f4")) ** (1 / 3) / towards.norm(dim=0)
        elsewhere = towards * radius * torch.tensor(BRAIN_RADII_MM)[:, None, None, None]
        fields = self.coil(torch.stack([position_mm, elsewhere], 1), steep=steep) + uneven
        here, anywhere = (fields - fields[0].mean()).exp()
        return here, anywhere

    def fall_off(self, position_mm: Tensor) -> Tensor:
        """A gain that falls steeply beyond a plane, which is mostly under the cerebrum."""
        rng = self.rng
        normal = self._noise(3) * 0.25 + torch.tensor([0, 0, -1.0 if self._chance(0.75) else 1.0])
        beyond_mm = torch.tensordot(normal / normal.norm(), position_mm, 1) - rng.uniform(35, 65)
        return 1 - rng.uniform(0.25, 0.6) * (beyond_mm / rng.uniform(4, 12)).sigmoid()

    def acquire(self, image: Tensor, voxel_mm: Spacing, blur_mm: float, noise: float) -> Tensor:
        """Sample the cube in larger voxels, add Rician noise, and interpolate back."""
        rng, side = self.rng, len(image)
        profile, down, up = rng.choice(["box", "sinc", "gaussian"], p=[0.45, 0.3, 0.25]), [], []
        for mm in voxel_mm:
            start, count = rng.uniform(0, mm) * (mm > 1), int(side / mm)
            down.append(self._sampling(side, count, mm, start, profile if mm < 3.5 else "box"))
            up.append(interpolation_matrix(count, side, 1 / mm, -start / mm))
        if blur_mm:
            offsets = torch.arange(side) - torch.arange(side, dtype=torch.float64)[:, None]
            blur = (-0.5 * (offsets / blur_mm) ** 2).softmax(1)
            down = [matrix @ (blur * (blur > 1e-6)) for matrix in down]
        if blur_mm or max(voxel_mm) > 1:
            image = along_axes(image, down)
        if noise:
            image = self.noisy(image, noise, rng.uniform(0.3, 1.5) * noise)
        return along_axes(image.abs(), up) if max(voxel_mm) > 1 else image

    def _sampling(self, side: int, count: int, mm: float, start: float, profile: str) -> Tensor:
        """The matrix of a slice profile: a box, a sinc (truncated k-space) or a Gaussian."""
        if mm == 1 or profile == "box":
            return interpolation_matrix(side, count, mm, start)
        centres = start + mm * torch.arange(count, dtype=torch.float64)
        offsets = (centres[:, None] - torch.arange(side)) / mm
        if profile == "sinc":
            weights = offsets.sinc() * (offsets / 8).clamp(-1, 1).sinc()
        else:
            weights = (
                -0.5 * (offsets * mm / max(self.rng.uniform(0.2, 0.55) * mm, 0.45)) ** 2
            ).exp()
        weights = weights * (weights.abs() > 1e-6)
        return weights / weights.sum(1, keepdim=True)

    def contrast_curve(self, image: Tensor) -> Tensor:
        """A random monotonic map of the intensities, as between two sequences of one weighting."""
        steps = (self.rng.uniform(0.1, 0.4) * self._noise(12)).exp()
        place = (image.clamp(0, 2.99) * 4).flatten()
        index = place.int()
        start = (steps.cumsum(0) - steps).index_select(0, index)
        curve = start.addcmul_(steps.index_select(0, index), place.frac_())
        return curve.view_as(image) / steps[:4].sum()
