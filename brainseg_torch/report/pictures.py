"""Slices as pictures. They follow the neurological convention: the subject's left is left."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from torch import Tensor

from brainseg_torch.core.filters import Spacing
from brainseg_torch.report.colours import colour

EDGES = (("P", "A"), ("L", "R"), ("L", "R"))
PLANES = ("Sagittal", "Coronal", "Axial")


def encode(picture: Image.Image, kind: str, quality: int = 85) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=quality, compress_level=3)
    return buffer.getvalue()


def data_url(picture: Image.Image, kind: str, quality: int = 85) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(encode(picture, kind, quality)).decode()}"


@dataclass(frozen=True)
class Cut:
    """One plane through (X, Y, Z) volumes, at a fraction of the way along its axis."""

    axis: int
    fraction: float
    spacing_mm: Spacing
    pixels_per_mm: float = 2

    def _picture(self, volume: Tensor, resampling: Image.Resampling) -> np.ndarray:
        plane = volume.select(self.axis, int(self.fraction * volume.shape[self.axis]))
        spacing = [mm for axis, mm in enumerate(self.spacing_mm) if axis != self.axis]
        wide, high = (
            round(n * mm * self.pixels_per_mm) for n, mm in zip(plane.shape, spacing, strict=True)
        )
        pixels = plane.T.flip(0).float().contiguous().cpu().numpy()
        return np.asarray(Image.fromarray(pixels).resize((wide, high), resampling))

    def grey(self, volume: Tensor, black: float, white: float) -> Image.Image:
        values = (self._picture(volume, Image.Resampling.BILINEAR) - black) / (white - black)
        return Image.fromarray((255 * values.clip(0, 1)).astype(np.uint8))

    def field(self, log_gain: Tensor, limit: float) -> Image.Image:
        """Blue where the field is below 1, and orange where it is above."""
        values = (self._picture(log_gain, Image.Resampling.BILINEAR) / limit).clip(-1, 1)[..., None]
        blue, orange = np.array([(0, 114, 178), (213, 94, 0)], np.float32)
        tint = np.where(values < 0, blue, orange)
        return Image.fromarray((255 + (tint - 255) * np.abs(values)).astype(np.uint8))

    def labels(self, labels: Tensor, *, outline: bool) -> Image.Image:
        """Each class in its colour on a transparent ground."""
        plane = self._picture(labels, Image.Resampling.NEAREST).astype(np.int32)
        if outline:  # A border is drawn once, in the colour of the higher label.
            around = [np.roll(plane, step, axis) for step in (-1, 1) for axis in (0, 1)]
            plane = plane * (plane > np.min(around, 0))
        palette = np.zeros((plane.max() + 1, 4), np.uint8)
        for label in range(1, len(palette)):
            palette[label] = (*colour(label), 255)
        return Image.fromarray(palette[plane])
