"""A young adult's 3D FLAIR from their T1, with what is bright in it and is no lesion."""

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT, ROW, rows_of
from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.core.tissues import CSF, GM, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.simulation.draws import Draws


class HealthyFlair(Draws):
    """Takes a brain's maps on a grid near 1 mm, whose axes point right, forwards and up."""

    def __call__(self, t1: Volume, fractions: Tensor, anatomy: Tensor) -> Tensor:
        """(X, Y, Z) with WM near 1, from a corrected T1, its tissues (3, ...) and its anatomy."""
        rng, shape = self.rng, t1.shape
        keys = "lateral_ventricle", "thalamus", "putamen", "hippocampus"
        *parts, left = resize(anatomy[[*(ROW[key] for key in keys), LEFT]], shape)
        ventricle, thalamus, putamen, hippocampus = parts
        deep = resize(anatomy[rows_of("deep_gm")].sum(0), shape)
        grey, solid = rng.uniform(1.15, 1.45), fractions[GM] + fractions[WM]
        image = rng.uniform(0.05, 0.3) * fractions[CSF] + fractions[WM]
        image += fractions[GM] * (grey + (1 - grey) * 0.6 * deep + 0.15 * hippocampus)
        near, around = (gaussian_blur(ventricle, (mm,) * 3) for mm in (rng.uniform(0.8, 1.3), 2.5))
        bright = [
            (4 * near).clamp_max(1) * solid * rng.uniform(0.3, 1),  # The ventricles' lining.
            (6 * around - 1).clamp(0, 1) * solid,  # The septum and the fornix lie among them.
            _plexus(t1.data[0], fractions, ventricle) * rng.uniform(1.2, 2.5),
        ]
        points = t1.points_mm()
        for side, outwards in ((left, -1), (1 - left, 1)):
            horns = self._horns(points, ventricle * side > 0.5)
            tract = self._tract(points, thalamus * side, putamen * side, outwards)
            bright += [each * fractions[WM] for each in (*horns, tract)]
        strengths = torch.from_numpy(rng.uniform(0.3, 0.85, len(bright))).float()
        image += (torch.stack(bright) * strengths[:, None, None, None]).amax(0)
        image *= 1 + 0.03 * self._smooth(shape, 1, 6)
        image = gaussian_blur(image, (rng.uniform(0.4, 0.7),) * 3)
        return (image + rng.uniform(0.02, 0.07) * self._noise(*shape)).abs()

    def _horns(self, points: Tensor, ventricle: Tensor) -> list[Tensor]:
        """The frontal horn's cap, and the line that a collapsed occipital horn leaves."""
        rng, inside = self.rng, points[:, ventricle]
        if not inside.shape[1]:
            return []
        front, back = (inside[:, (sign * inside[1]).argmax()] for sign in (1, -1))
        forwards, backwards = (torch.tensor([0, y, 0]) + 0.15 * self._noise(3) for y in (1, -1))
        return [
            _rod(points, front - 2 * forwards, rng.uniform(2, 6) * forwards, rng.uniform(2.5, 4.5)),
            _rod(points, back, rng.uniform(10, 30) * backwards, rng.uniform(1, 2)),
        ]

    def _tract(self, points: Tensor, thalamus: Tensor, putamen: Tensor, outwards: int) -> Tensor:
        """The corticospinal tract, which is faint. It passes between the two nuclei."""
        between = gaussian_blur(torch.stack([thalamus, putamen]), (4,) * 3).prod(0)
        capsule = (points * between).sum((1, 2, 3)) / (between.sum() + 1e-9)
        up = torch.tensor([0.15 * outwards, -0.1, 1])
        start = capsule + torch.tensor([0, -6, 0]) - 15 * up
        return 0.5 * _rod(points, start, self.rng.uniform(25, 55) * up, self.rng.uniform(2.5, 4.5))


def _plexus(t1: Tensor, fractions: Tensor, ventricle: Tensor) -> Tensor:
    """The choroid plexus is what the T1 shows as tissue inside a ventricle."""
    csf, grey = t1[ventricle > 0.5].quantile(0.15), t1[fractions[GM] > 0.9].median()
    return (2 * (t1 - csf) / (grey - csf) - 0.4).clamp(0, 1) * (4 * ventricle - 2.5).clamp(0, 1)


def _rod(points: Tensor, start: Tensor, span: Tensor, radius_mm: float) -> Tensor:
    """1 along a line, and fading beyond a radius."""
    offsets = points - start[:, None, None, None]
    along = (torch.tensordot(span, offsets, 1) / (span @ span)).clamp(0, 1)
    distance = (offsets - along * span[:, None, None, None]).square().sum(0)
    return (-(distance / radius_mm**2).square().clamp_max(30)).exp()
