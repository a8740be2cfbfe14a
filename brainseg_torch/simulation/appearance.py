"""Vary how a labelled head looks before it is scanned: its meninges and its contrast."""

from collections.abc import Mapping

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.morphology import erode
from brainseg_torch.simulation.contrasts import draw_levels
from brainseg_torch.simulation.draws import Draws
from brainseg_torch.simulation.headmaps import MATERIAL
from brainseg_torch.simulation.labelled_heads import DEPTHS
from brainseg_torch.simulation.specimen import FEWEST_PURE_VOXELS

# The ranges of CSF, GM and WM, in contrasts that no synthetic head has. The first includes the
# double inversion recovery, which nulls CSF too.
RARE_LEVELS = {
    "nulled_wm": ((0.1, 2.4), (0.9, 1.1), (0.0, 0.4)),
    "signed": ((0.0, 0.2), (0.5, 0.75), (1.0, 1.0)),
    "t1_map": ((2.0, 3.5), (1.0, 1.0), (0.5, 0.75)),
}


def _tissue_levels(image: Tensor, fractions: Tensor) -> Tensor | None:
    """The median intensities (3,) of CSF, GM and WM in a T1, if the patch shows them all."""
    values, pure = image[::2, ::2, ::2], fractions[1:, ::2, ::2, ::2] > 0.8
    if pure.sum((1, 2, 3)).min() < FEWEST_PURE_VOXELS:
        return None
    levels = torch.stack([values[each].median() for each in pure])
    return levels if (levels.diff() > 0.04 * levels[-1]).all() else None


class Appearance(Draws):
    """Changes cubes (X, Y, Z) of 1 mm voxels, given their fractions (4, ...) and structures."""

    # How often a real T1 that gets another contrast gets each.
    contrasts: Mapping[str, float] = {
        "FLAIR": 0.33, "T2": 0.17, "PD": 0.06, "nulled_wm": 0.17, "signed": 0.13, "t1_map": 0.14,
    }  # fmt: skip

    def _with_low_contrast(self, image: Tensor, fractions: Tensor) -> Tensor:
        """A T1 whose GM is nearly as bright as its WM, as in a spin echo or in a child."""
        if (levels := _tissue_levels(image, fractions)) is None:
            return image
        _, grey, white = levels.tolist()
        start = grey - self.rng.uniform(0, 0.3) * (white - grey)
        lost = self.rng.uniform(0.2, 0.65)
        # Past the white matter too, so that a bias field does not decide where contrast is lost.
        return image - lost * (image - start).clamp_(0, 1.15 * white - start)

    def _in_another_contrast(self, image: Tensor, fractions: Tensor) -> tuple[Tensor, str]:
        """A real T1's anatomy, and its texture within the tissues, under another sequence."""
        if (levels := _tissue_levels(image, fractions)) is None:
            return image, "T1"
        rng = self.rng
        contrast = str(rng.choice(list(self.contrasts), p=list(self.contrasts.values())))
        if contrast in RARE_LEVELS:
            wanted = torch.tensor([rng.uniform(*span) for span in RARE_LEVELS[contrast]])
        else:
            drawn = torch.from_numpy(draw_levels(contrast, rng))
            wanted = drawn[[MATERIAL[name] for name in ("csf", "cortex", "wm")]]
        image, levels = image / levels[-1], levels / levels[-1]
        tissues, solid = fractions[1:], fractions[2:].sum(0)
        texture = (image - torch.tensordot(levels, tissues, 1)) * (4 * solid - 3).clamp_min_(0)
        slope = rng.uniform(0.6, 1.2) * wanted.diff()[1] / levels.diff()[1]
        outside = self._around_brain(image, contrast, wanted) * fractions[0]
        painted = torch.tensordot(wanted, tissues, 1) + slope * texture + outside
        blur_mm = rng.uniform(0.2 if contrast in RARE_LEVELS else 0.4, 0.7)
        return gaussian_blur(painted.clamp_min_(0), (blur_mm,) * 3), contrast

    def _around_brain(self, t1: Tensor, contrast: str, levels: Tensor) -> Tensor:
        """The rest of the head in a contrast, from a T1 whose WM is 1."""
        rng, (csf, grey, white) = self.rng, levels.tolist()
        if contrast == "signed":  # No signal lies near GM, and the darkest is CSF.
            return grey + rng.uniform(-0.15, 0.2) + rng.uniform(0.2, 0.6) * t1
        if contrast == "t1_map":  # Where there is no signal, the fit is anything or is set to 0.
            failed = csf * self._chance(0.75) * torch.from_numpy(rng.random(t1.shape, "f4"))
            fitted = (white / t1.clamp_min(0.1) ** rng.uniform(1, 1.8)).clamp_max(csf)
            return fitted.where(t1 > rng.uniform(0.15, 0.35), failed)
        return rng.uniform(0.3, 1.3) * t1

    def _add_dura(
        self, image: Tensor, fractions: Tensor, structures: Tensor, depth: Tensor
    ) -> None:
        """In place: narrow sulci, a dura about as bright as cortex, and a thin skull."""
        rng, shape, cortex = self.rng, depth.shape, structures == ROW["cortex"]
        if cortex.sum() < 1000:
            return
        grey, around = image[cortex].median().clamp_min(1e-3), structures <= ROW["outer_csf"]
        image.div_(grey).clamp_min_(0).pow_(rng.uniform(0.55, 1)).mul_(grey)
        height = gaussian_blur(depth.float(), (0.7,) * 3) + 0.5 * self._smooth(shape, 1, 20)
        inner, thickness = rng.uniform(1.8, 3.4), rng.uniform(1.5, 6)
        where = (1.5 * self._smooth(shape, 1, 50) + rng.uniform(0.5, 3)).clamp_(0, 1)
        outside = (2 * (height - inner)).clamp_(0, 1) * around * where
        near = depth < DEPTHS - 1
        sheet = outside * (2 * (inner + thickness - height)).clamp_(0, 1) * near
        sheet = sheet.maximum(rng.uniform(0, 0.7) * where * (around & (height < inner + 1)))
        level = grey * rng.uniform(0.6, 1.25) * (1 + 0.15 * self._smooth(shape, 1, 7))
        image.lerp_(level, gaussian_blur(sheet, (0.5,) * 3))
        if self._chance(0.6):
            beyond = gaussian_blur(near.float(), (2.5,) * 3)
            scalp = (8 * (rng.uniform(0.25, 0.5) - beyond)).clamp_(0, 1) * (20 * beyond).clamp_(
                0, 1
            )
            image.lerp_(level * rng.uniform(1.5, 2.8), scalp * around)
        fractions.lerp_(torch.tensor([1.0, 0, 0, 0])[:, None, None, None], outside)
        structures.masked_fill_(outside > 0.5, ROW["background"])

    def _dilate_ventricles(self, image: Tensor, fractions: Tensor, structures: Tensor) -> None:
        """Enlarge the ventricles in place, by far more than a warp can."""
        ventricles = structures == ROW["lateral_ventricle"]
        if ventricles.sum() < 1500:
            return
        near = gaussian_blur(ventricles.float(), (self.rng.uniform(6, 12),) * 3)
        limit = near.max() * self.rng.uniform(0.12, 0.6)
        grown = (near > limit) & (structures > ROW["outer_csf"])
        fraction = gaussian_blur(grown.float(), (0.6,) * 3)
        image.lerp_(image[ventricles].median(), fraction)
        fractions.lerp_(torch.tensor([0.0, 1, 0, 0])[:, None, None, None], fraction)
        structures.masked_fill_(grown, ROW["lateral_ventricle"])

    def _normalised(self, image: Tensor, structures: Tensor) -> Tensor:
        """Mimic FreeSurfer's normalisation, which sets nearly white voxels to the WM intensity.

        That takes in the pallidum and the sides of the thalamus and the putamen.
        """
        white = (structures == ROW["wm"]).float()
        if white.sum() < 1000:
            return image
        total, weight = gaussian_blur(torch.stack([image * white, white]), (8,) * 3)
        level = total.sum() / weight.sum()
        image = image * (weight + 0.01) / (total + 0.01 * level)
        bright = (image > self.rng.uniform(0.86, 0.97)) & (structures > ROW["outer_csf"])
        anchors = erode(bright).float()
        total, weight = gaussian_blur(torch.stack([image * anchors, anchors]), (1.5,) * 3)
        return (image * (weight + 0.02) / (total + 0.02)).lerp_(torch.ones(()), anchors)
