"""Slices as pictures. They follow the neurological convention: the subject's left is left."""

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from PIL import Image
from torch import Tensor

from brainseg_torch.core.filters import Spacing
from brainseg_torch.report.colours import colour

PIXELS_PER_MM = 2
EDGES = (("P", "A"), ("L", "R"), ("L", "R"))
PLANES = ("Sagittal", "Coronal", "Axial")
HEAT = ((0, 90, 200), (0, 190, 160), (240, 228, 66), (230, 60, 0))  # From low to high.


def encode(picture: Image.Image, kind: str) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=85, compress_level=3)
    return buffer.getvalue()


def data_url(picture: Image.Image, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encode(picture, kind)).decode()}"


@dataclass(frozen=True)
class Cut:
    """One plane through (X, Y, Z) volumes, at a share of the way along its axis."""

    axis: int
    share: float
    spacing_mm: Spacing

    def _picture(self, volume: Tensor, resampling: Image.Resampling) -> np.ndarray:
        plane = volume.select(self.axis, int(self.share * volume.shape[self.axis]))
        spacing = [mm for axis, mm in enumerate(self.spacing_mm) if axis != self.axis]
        wide, high = (
            round(n * mm * PIXELS_PER_MM) for n, mm in zip(plane.shape, spacing, strict=True)
        )
        pixels = plane.T.flip(0).float().contiguous().cpu().numpy()
        return np.asarray(Image.fromarray(pixels).resize((wide, high), resampling))

    def grey(self, volume: Tensor, black: float, white: float) -> Image.Image:
        values = (self._picture(volume, Image.Resampling.BILINEAR) - black) / (white - black)
        return Image.fromarray((255 * values.clip(0, 1)).astype(np.uint8))

    def field(self, log_gain: Tensor, limit: float) -> Image.Image:
        """Blue where the field is below 1, and orange where it is above."""
        values = (self._picture(log_gain, Image.Resampling.BILINEAR) / limit).clip(-1, 1)[..., None]
        tint = np.where(values < 0, (0, 114, 178), (213, 94, 0))
        return Image.fromarray((255 + (tint - 255) * np.abs(values)).astype(np.uint8))

    def heat(self, values: Tensor, low: float, high: float) -> Image.Image:
        """Values in the colours of `HEAT`, and transparent where they are 0."""
        plane = self._picture(values, Image.Resampling.NEAREST)
        stops = np.linspace(low, high, len(HEAT))
        channels = [np.interp(plane, stops, levels) for levels in zip(*HEAT, strict=True)]
        rgba = np.stack([*channels, np.full_like(plane, 255)], 2) * (plane != 0)[..., None]
        return Image.fromarray(rgba.astype(np.uint8))

    def labels(
        self,
        labels: Tensor,
        *,
        outline: bool,
        colours: Mapping[int, tuple[int, int, int]] | None = None,
    ) -> Image.Image:
        """Each class in its colour on a transparent ground."""
        plane = self._picture(labels, Image.Resampling.NEAREST).astype(np.int32)
        if outline:  # A border is drawn once, in the colour of the higher label.
            around = [np.roll(plane, step, axis) for step in (-1, 1) for axis in (0, 1)]
            plane = plane * (plane > np.min(around, 0))
        palette = np.zeros((plane.max() + 1, 4), np.uint8)
        for label in np.flatnonzero(np.bincount(plane.ravel())).tolist():
            if label and (colours is None or label in colours):
                palette[label] = (*(colour(label) if colours is None else colours[label]), 255)
        return Image.fromarray(palette[plane])
