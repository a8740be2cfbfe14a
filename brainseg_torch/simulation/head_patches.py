"""Patches of labelled heads at 1 mm, synthetic or real, under a random acquisition protocol."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.filters import (
    Spacing,
    along_axes,
    gaussian_blur,
    interpolation_matrix,
    resize,
)
from brainseg_torch.core.pathology import LESION
from brainseg_torch.core.scan import one_hot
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
from brainseg_torch.simulation.specimen import Specimen, in_voxels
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
        sides: `UNKNOWN_SIDE`, `RIGHT_SIDE` or `LEFT_SIDE`.
        position_mm: (3, ...) from the brain's centre, on a grid of 2 mm.
        voxel_mm: The voxel size that the scan's header would give.
        pathology: Rows of `PATHOLOGIES`.
        reference: At 2 mm, the image under the bias field of other places in the brain. Its mean
            and spread stand in for those of the whole scan.
    """

    image: Tensor
    fractions: Tensor
    structures: Tensor
    sides: Tensor
    position_mm: Tensor
    voxel_mm: Spacing
    pathology: Tensor
    reference: Tensor


class Pose(NamedTuple):
    """The head's voxels (3, X, Y, Z) that a patch shows, and `HeadPatch.position_mm`."""

    points: Tensor
    position_mm: Tensor
    mirrored: bool


def _interpolated(scan: Tensor, points: Tensor) -> Tensor:
    """Only the part that is needed leaves half precision."""
    low, high = points[:, ::4, ::4, ::4].flatten(1).aminmax(dim=1)
    x, y, z = (
        slice(min(max(int(a) - 8, 0), size - 2), max(int(b) + 9, 2))
        for a, b, size in zip(low, high, scan.shape, strict=True)
    )
    part = in_voxels(scan[None]).crop((x, y, z))
    return part.with_data(part.data.float()).sample(points)[0]


class HeadPatches(Acquisition, Appearance):
    """Draws patches from one seeded stream. A subclass sets how often each variation happens."""

    stripped = 0.3  # The share that is skull-stripped.
    # Of those, the shares that keep only the brain, also its sulci, and 1 to 5 mm more.
    margins: tuple[float, ...] = 0.1, 0.25, 0.17, 0.12, 0.14, 0.12, 0.1
    dilated = 0.0  # Of those, the share whose mask follows the gyri.
    atrophied = 0.0  # The share of synthetic heads whose sulci are widened.
    extreme = 0.0  # The share with hydrocephalus. Half as many get extreme noise.
    fading = 0.0  # The share whose signal falls steeply at one end, as at the edge of a coil.
    shaded = 0.0  # The share under the steep bias field of an uncorrected surface coil.
    # The shares of real T1 scans that get a child's bright dura, close to the cortex; whose WM is
    # normalised to one value; that lose much of their contrast; and that get another contrast.
    young = flattened = low_contrast = recontrasted = 0.0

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
        if scan is None and self._chance(self.atrophied):
            shift = (
                in_voxels(head.codes[None])
                .with_data(landmarks.atrophy)
                .sample(points[:, 1::4, 1::4, 1::4])
            )
            points -= rng.uniform(30, 110) * resize(shift, points.shape[1:])
        return Pose(points, position, mirrored)

    def view(self, head: LabelledHead, pose: Pose, *, scan: int | None, phantom: bool) -> HeadPatch:
        """The patch at a pose, under a random protocol."""
        return self.scanned(self.specimen(head, pose, scan=scan, phantom=phantom), pose)

    def specimen(
        self, head: LabelledHead, pose: Pose, *, scan: int | None, phantom: bool
    ) -> Specimen:
        """The cube at a pose, in one of the head's scans or else in a synthetic contrast."""
        rng, points, (x, y, z) = self.rng, pose.points, head.codes.shape
        i, j, k = (points + 0.5).int()
        flat = (i.clamp_(0, x - 1) * y + j.clamp_(0, y - 1)) * z + k.clamp_(0, z - 1)
        codes = look_up(head.codes.flatten(), flat).int()
        kinds, depth, sides = codes // (DEPTHS * SIDES), codes // SIDES % DEPTHS, codes % SIDES
        if scan is None:
            synthesise = Synthesiser(int(rng.integers(1 << 62)))
            image, kinds, contrast = synthesise(kinds, depth, phantom=phantom)
        else:
            image, contrast = _interpolated(head.scans[scan], points), "T1"
        structures, known = look_up(STRUCTURES, kinds), image.isfinite()
        if scan is None or head.fractions is None:
            fractions = one_hot(look_up(TISSUES, structures), 4).float()
        else:
            packed = look_up(head.fractions.view(torch.int32).flatten(), flat)
            fractions = packed[..., None].view(torch.uint8).movedim(3, 0).contiguous() / 255
        if scan is None:
            fractions = gaussian_blur(fractions, (PARTIAL_VOLUME_MM,) * 3)
        cube = Specimen(
            image.nan_to_num_(),
            fractions,
            structures,
            (SIDES - sides) % SIDES if pose.mirrored else sides,
            depth,
            torch.zeros_like(known, dtype=torch.uint8),
            known,
            contrast,
            None if scan is None else head.voxel_mm[scan],
            phantom,
        )
        if head.tumour is not None:
            tumour = look_up(head.tumour.flatten(), flat) > 0
            return cube.made_of(tumour.float(), -1, ROW["wm"]).marked(tumour, LESION)
        if scan == 0:
            cube = self._varied(cube)
        elif scan is not None:
            csf, _, white = cube.levels or (1, 0, 0)
            cube = replace(cube, contrast="FLAIR" if csf < white else "T2")
        if self._chance(self.extreme):
            self._dilate_ventricles(cube.image, cube.fractions, cube.structures)
        return cube

    def _varied(self, cube: Specimen) -> Specimen:
        """A real T1 with another look. Its maps may change in place."""
        image, fractions, structures = cube.image, cube.fractions, cube.structures
        if self._chance(self.recontrasted):
            image, contrast = self._in_another_contrast(image, fractions)
            return replace(cube, image=image, contrast=contrast)
        if self._chance(self.low_contrast):
            image = self._with_low_contrast(image, fractions)
        if self._chance(self.young):
            self._add_dura(image, fractions, structures, cube.depth)
        if self._chance(self.flattened):
            image = self._normalised(image, structures)
        return replace(cube, image=image)

    def scanned(self, cube: Specimen, pose: Pose) -> HeadPatch:
        """A specimen under a random protocol. The same seed gives two specimens the same one."""
        rng, position = self.rng, pose.position_mm
        here, anywhere = self.bias(position, steep=self._chance(self.shaded))
        image, voxel_mm = self._scanned(cube, here, position)
        if self._chance(self.extreme / 2):
            noise = self._smooth(image.shape, 1, max(min(voxel_mm), 1.2) * 0.7)
            image = (image + rng.uniform(0.1, 0.4) * (noise + rng.uniform(0, 3))).abs_()
        kept = self._kept(cube.depth, position) & cube.known
        image, fractions = image * kept, cube.fractions * kept
        fractions[0] += ~kept
        return HeadPatch(
            image,
            fractions,
            cube.structures * kept,
            cube.sides * kept,
            position + (20 if self._chance(0.1) else 3) * self._noise(3, 1, 1, 1),
            voxel_mm,
            cube.pathology * kept,
            resize(image, here.shape) * anywhere / here * rng.uniform(0.93, 1.05),
        )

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
            view = in_voxels(head.codes[None]).with_data(landmarks.swelling)
            points += float(swell) * view.sample(points)

        def on_grid(values: Tensor, mm: int) -> Tensor:
            step = mm / KNOT_MM
            return along_axes(values, [interpolation_matrix(knots, side // mm, step, step / 2)] * 3)

        return on_grid(points, 1), on_grid(position, 2)

    def _scanned(self, cube: Specimen, bias: Tensor, position_mm: Tensor) -> tuple[Tensor, Spacing]:
        """Simulate acquisition. A real scan gets less blur and noise, and no second slicing."""
        rng, real = self.rng, cube.acquired_mm is not None
        image, structures, contrast = cube.image, cube.structures, cube.contrast
        acquired_mm, phantom = cube.acquired_mm or (1.0, 1.0, 1.0), cube.phantom
        brain = (structures > 0)[::2, ::2, ::2] & (cube.pathology == 0)[::2, ::2, ::2]
        image = image / ((image[::2, ::2, ::2] * brain).sum() / (brain.sum() + 1) + 1e-3)
        if real and self._chance(0.5):
            image = self.contrast_curve(image)
        image *= resize(bias, image.shape)
        if self._chance(self.fading):
            image *= resize(self.fall_off(position_mm), image.shape)
        voxel_mm = self.voxel_size() if max(acquired_mm) < 1.5 else (1.0, 1.0, 1.0)
        blur_mm = rng.uniform(0.3, 0.9) if self._chance(0.25 if real else 0.5) else 0
        if not real:
            blur_mm = (PARTIAL_VOLUME_MM**2 + (0 if phantom else blur_mm) ** 2) ** 0.5
        noise = (
            rng.uniform(0.05, 0.33) ** 2 / max(voxel_mm) ** 0.5 * ((contrast == "PD" and 0.6) or 1)
        )
        image = self.acquire(image, voxel_mm, blur_mm, 0 if real and self._chance(0.3) else noise)
        if contrast == "T1" and self._chance(0.05):  # MP2RAGE: noise wherever there is no signal.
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
            if self._chance(self.dilated):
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
