"""Patches of labelled heads at 1 mm, synthetic or real, under a random acquisition protocol."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.filters import (
    Spacing,
    along_axes,
    gaussian_blur,
    interpolation_matrix,
    resize,
)
from brainseg_torch.core.scan import one_hot
from brainseg_torch.core.volume import Volume
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.appearance import Appearance
from brainseg_torch.simulation.brains import SIDES
from brainseg_torch.simulation.labelled_heads import (
    DEPTHS,
    LabelledHead,
    Landmarks,
    structure_of_kinds,
    tissue_of_structures,
)
from brainseg_torch.simulation.synthesis import Synthesiser, look_up

KNOT_MM, DILATION_MM = 4, 1.6
PARTIAL_VOLUME_MM = 0.45  # The blur that turns whole voxels of one tissue into fractions.
STRUCTURES, TISSUES = structure_of_kinds().int(), tissue_of_structures().int()


@dataclass(frozen=True)
class HeadPatch:
    """A cube (X, Y, Z) of a head.

    Attributes:
        image: With a mean near 1 in the brain.
        fractions: (4, ...) of the background, CSF, GM and WM.
        structures: Rows of `PARTS`.
        sides: As in a `BrainMap`.
        position_mm: (3, ...) from the brain's centre, on a grid of 2 mm.
        voxel_mm: The voxel size that the scan's header would give.
    """

    image: Tensor
    fractions: Tensor
    structures: Tensor
    sides: Tensor
    position_mm: Tensor
    voxel_mm: Spacing


class Pose(NamedTuple):
    """The head's voxels (3, X, Y, Z) that a patch shows, and `HeadPatch.position_mm`."""

    points: Tensor
    position_mm: Tensor
    mirrored: bool


def _voxels(data: Tensor) -> Volume:
    return Volume(data, torch.eye(4, dtype=torch.float64))


def _interpolated(scan: Tensor, points: Tensor) -> Tensor:
    """Only the part that is needed leaves half precision."""
    low, high = points[:, ::4, ::4, ::4].flatten(1).aminmax(dim=1)
    x, y, z = (
        slice(min(max(int(a) - 8, 0), size - 2), max(int(b) + 9, 2))
        for a, b, size in zip(low, high, scan.shape, strict=True)
    )
    part = _voxels(scan[None]).crop((x, y, z))
    return part.with_data(part.data.float()).sample(points)[0]


class HeadPatches(Acquisition, Appearance):
    """Draws patches from one seeded stream.

    Args:
        atrophied: The fraction of synthetic heads whose brain shrinks away from the skull.
        flattened: The fraction of real T1 scans whose white matter is normalised to one value.
        extreme: The fraction with hydrocephalus. Half as many get extreme noise.
        dilated: The fraction of stripped scans whose mask follows the gyri.
        fading: The fraction whose signal falls steeply at one end, as at the edge of a coil.
        dura: Factors on `young`, for T1 scans and for those of other contrasts.
        low_contrast: The fraction of real T1 scans that lose much of their GM/WM contrast.
        recontrasted: The fraction of real T1 scans that are turned into a T2, PD or FLAIR.
        shaded: The fraction under the steep bias field of an uncorrected surface coil.
    """

    stripped = 0.3  # The share that is skull-stripped.
    # Of those, the shares that keep only the brain, also its sulci, and 1 to 5 mm more.
    margins: tuple[float, ...] = 0.1, 0.25, 0.17, 0.12, 0.14, 0.12, 0.1
    young = 0.0  # The share of real scans that get a child's bright dura, close to the cortex.

    def __init__(
        self,
        seed: int,
        *,
        atrophied: float = 0,
        flattened: float = 0,
        extreme: float = 0,
        dilated: float = 0,
        fading: float = 0,
        dura: tuple[float, float] = (1, 1),
        low_contrast: float = 0,
        recontrasted: float = 0,
        shaded: float = 0,
    ) -> None:
        super().__init__(seed)
        self.atrophied, self.flattened, self.extreme = atrophied, flattened, extreme
        self.dilated, self.fading, self.dura = dilated, fading, dura
        self.low_contrast, self.recontrasted, self.shaded = low_contrast, recontrasted, shaded

    def __call__(
        self,
        head: LabelledHead,
        landmarks: Landmarks,
        side: int,
        *,
        deep: bool = False,
        scan: int | None = None,
        phantom: bool = False,
    ) -> HeadPatch:
        """A patch by the nuclei or anywhere, from one of the head's scans or else synthetic."""
        pose = self.pose(head, landmarks, side, deep=deep, scan=scan)
        return self.view(head, pose, scan=scan, phantom=phantom)

    def pose(
        self, head: LabelledHead, landmarks: Landmarks, side: int, *, deep: bool, scan: int | None
    ) -> Pose:
        """A random place and deformation for a patch."""
        rng, mirrored = self.rng, self._chance(0.5)
        acquired_mm = (1.0, 1.0, 1.0) if scan is None else head.voxel_mm[scan]
        # Interpolation blurs, and would turn thick slices away from the patch's axes.
        in_place = scan is not None and self._chance(0.6 if max(acquired_mm) > 2.5 else 0.25)
        points, position = self._place(head, landmarks, side, deep, mirrored, in_place)
        if scan is None and self._happens(self.atrophied):
            shift = (
                _voxels(head.codes[None])
                .with_data(landmarks.atrophy)
                .sample(points[:, 1::4, 1::4, 1::4])
            )
            points -= rng.uniform(30, 110) * resize(shift, points.shape[1:])
        return Pose(points, position, mirrored)

    def view(self, head: LabelledHead, pose: Pose, *, scan: int | None, phantom: bool) -> HeadPatch:
        """The patch at a pose, under a random protocol."""
        rng, (points, position, mirrored), (x, y, z) = self.rng, pose, head.codes.shape
        acquired_mm = (1.0, 1.0, 1.0) if scan is None else head.voxel_mm[scan]
        i, j, k = (points + 0.5).int()
        flat = (i.clamp_(0, x - 1) * y + j.clamp_(0, y - 1)) * z + k.clamp_(0, z - 1)
        codes = look_up(head.codes.flatten(), flat).int()
        kinds, depth, sides = codes // (DEPTHS * SIDES), codes // SIDES % DEPTHS, codes % SIDES
        if scan is None:
            image, kinds, contrast = Synthesiser(int(rng.integers(1 << 62)))(
                kinds, depth, phantom=phantom
            )
        else:
            image, contrast = _interpolated(head.scans[scan], points), "real"
        structures, known = look_up(STRUCTURES, kinds), image.isfinite()
        if scan is None or head.fractions is None:
            fractions = one_hot(look_up(TISSUES, structures), 4).float()
        else:
            packed = look_up(head.fractions.view(torch.int32).flatten(), flat)
            fractions = packed[..., None].view(torch.uint8).movedim(3, 0).contiguous() / 255
        if scan is None:
            fractions = gaussian_blur(fractions, (PARTIAL_VOLUME_MM,) * 3)
        image = image.nan_to_num_()
        if scan == 0 and self._happens(self.recontrasted):
            image = self._in_another_contrast(image, fractions)
        elif scan is not None:
            if scan == 0 and self._happens(self.low_contrast):
                image = self._with_low_contrast(image, fractions)
            if self.young and self._chance(self.young * self.dura[scan > 0]):
                self._add_dura(image, fractions, structures, depth)
            if scan == 0 and self._happens(self.flattened):
                image = self._normalised(image, structures)
        if self._happens(self.extreme):
            self._dilate_ventricles(image, fractions, structures)
        image = (
            self._with_pathology(image, structures, real=scan is not None) if not phantom else image
        )
        image, voxel_mm = self._scanned(image, structures, position, contrast, acquired_mm, phantom)
        if self._happens(self.extreme / 2):
            noise = self._smooth(image.shape, 1, max(min(voxel_mm), 1.2) * 0.7)
            image = (image + rng.uniform(0.1, 0.4) * (noise + rng.uniform(0, 3))).abs_()
        kept = self._kept(depth, position) & known
        fractions = fractions * kept
        fractions[0] += ~kept
        sides = ((SIDES - sides) % SIDES if mirrored else sides) * kept
        error_mm = (20 if self._chance(0.1) else 3) * self._noise(3, 1, 1, 1)
        return HeadPatch(
            image * kept, fractions, structures * kept, sides, position + error_mm, voxel_mm
        )

    def _happens(self, probability: float) -> bool:
        """A variation that is off draws no number, so that it leaves the stream as it is."""
        return probability > 0 and self._chance(probability)

    def _place(
        self,
        head: LabelledHead,
        landmarks: Landmarks,
        side: int,
        deep: bool,
        mirrored: bool,
        in_place: bool,
    ) -> tuple[Tensor, Tensor]:
        """The head's voxels (3, ...) that the patch shows, and its cells' positions."""
        rng, centres = self.rng, landmarks.nuclei if deep else landmarks.brain
        centre = centres[rng.integers(len(centres))] + 4 * self._noise(3)
        centre = centre.lerp(landmarks.centre, 0.2 if deep else rng.uniform(0, 0.2)).round() + 0.5
        linear = torch.eye(3)
        if not in_place:
            degrees = rng.normal(0, [12, 6, 6] if self._chance(0.7) else [20, 16, 22])
            scales = rng.uniform(0.88, 1.14) * rng.uniform(0.93, 1.07, 3)
            turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * scales
            linear = torch.from_numpy(turn).float()
        linear[0] *= -1 if mirrored else 1
        knots = side // KNOT_MM + 1
        axis = torch.arange(knots) * KNOT_MM - side / 2
        offsets = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"))
        points = torch.tensordot(linear, offsets, 1) + centre[:, None, None, None]
        position = offsets + (linear.inverse() @ (centre - landmarks.centre))[:, None, None, None]
        if not in_place:
            for scale_mm, size_mm in ((35, 2.2), (12, 0.8 if deep else 0.5)):
                points += size_mm * torch.stack(
                    [self._smooth(p.shape, KNOT_MM, scale_mm) for p in points]
                )
            swell = rng.choice([0, rng.uniform(-70, 0), rng.uniform(0, 60)], p=[0.45, 0.4, 0.15])
            view = _voxels(head.codes[None]).with_data(landmarks.swelling)
            points += float(swell) * view.sample(points)

        def on_grid(values: Tensor, mm: int) -> Tensor:
            step = mm / KNOT_MM
            return along_axes(values, [interpolation_matrix(knots, side // mm, step, step / 2)] * 3)

        return on_grid(points, 1), on_grid(position, 2)

    def _scanned(
        self,
        image: Tensor,
        structures: Tensor,
        position_mm: Tensor,
        contrast: str,
        acquired_mm: Spacing,
        phantom: bool,
    ) -> tuple[Tensor, Spacing]:
        """Simulate acquisition.

        A real scan gets less blur and noise, and no second thick slicing.
        """
        rng, real = self.rng, contrast == "real"
        brain = structures[::2, ::2, ::2] > 0
        image = image / ((image[::2, ::2, ::2] * brain).sum() / (brain.sum() + 1) + 1e-3)
        if real and self._chance(0.7):
            image = self.contrast_curve(image)
        image *= resize(self.bias(position_mm), image.shape)
        if self._happens(self.fading):
            image *= resize(self.fall_off(position_mm), image.shape)
        if self._happens(self.shaded):
            image *= resize(self.surface_coil(position_mm), image.shape)
        voxel_mm = self.voxel_size() if max(acquired_mm) < 1.5 else (1.0, 1.0, 1.0)
        blur_mm = rng.uniform(0.3, 0.9) if self._chance(0.25 if real else 0.5) else 0
        if not real:
            blur_mm = (PARTIAL_VOLUME_MM**2 + (0 if phantom else blur_mm) ** 2) ** 0.5
        noise = (
            rng.uniform(0.05, 0.33) ** 2 / max(voxel_mm) ** 0.5 * ((contrast == "PD" and 0.6) or 1)
        )
        image = self.acquire(image, voxel_mm, blur_mm, 0 if real and self._chance(0.3) else noise)
        if contrast == "T1" and self._chance(0.08):  # MP2RAGE: noise wherever there is no signal.
            static = rng.uniform(0.5, 1) + 0.35 * self._noise(*image.shape)
            silent = (1 - image / rng.uniform(0.08, 0.2)).clamp_(0, 1) * (structures == 0)
            image = image.lerp(static, silent).clamp_(0, 1.6)
        if self._chance(0.12):  # Resampled to 1 mm, so the header hides the true size.
            return image, (1, 1, 1)
        x, y, z = map(max, voxel_mm, acquired_mm)
        return image, (x, y, z)

    def _kept(self, depth: Tensor, position_mm: Tensor) -> Tensor:
        """The voxels that skull stripping and the field of view leave."""
        rng, kept = self.rng, torch.ones_like(depth, dtype=torch.bool)
        if self._chance(self.stripped):
            reach = int(rng.choice(DEPTHS - 1, p=self.margins))
            kept = depth <= reach
            if self._happens(self.dilated):
                # A blurred edge falls to this level at the wanted distance from it.
                level = 0.5 * math.erfc(rng.uniform(0, 3.8) / (DILATION_MM * 2**0.5))
                brain = depth == 0
                kept = brain | (gaussian_blur(brain.float(), (DILATION_MM,) * 3) > level)
            elif reach > 1 and self._chance(0.5):
                kept = depth <= (reach + self._smooth(depth.shape, 1, 25)).clamp(1, DEPTHS - 2)
        if self._chance(0.12):
            normal = torch.eye(3)[rng.choice(3, p=[0.2, 0.15, 0.65])] + 0.1 * self._noise(3)
            height = torch.tensordot(normal * rng.choice([-1, 1]), position_mm, 1)
            kept &= resize(height, depth.shape) < rng.uniform(30, 70)
        return kept
