"""What happens to real scans before they reach us, and the word that a warning must then hold."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

Artefact = tuple[str, str, Callable[[], np.ndarray]]


def shaken(image: np.ndarray, voxels: float, axis: int) -> np.ndarray:
    """The head shifts by about `voxels` during half of the phase-encoding steps."""
    rng, k = np.random.default_rng(axis), np.fft.fftfreq(image.shape[axis])
    shifts = voxels * rng.standard_normal(len(k)) * rng.integers(0, 2, len(k)) * (abs(k) > 0.025)
    lines = np.fft.fft(np.moveaxis(image, axis, -1)) * np.exp(2j * np.pi * k * shifts).astype("c8")
    return np.moveaxis(abs(np.fft.ifft(lines)), -1, axis)


def equalised(image: np.ndarray) -> np.ndarray:
    signal = np.sort(image[image > 0])[::50]
    return np.rint(255 * np.searchsorted(signal, image) / len(signal))


def swollen(image: np.ndarray, ventricles: np.ndarray, mm: np.ndarray, ml: float) -> np.ndarray:
    """The ventricles grow over the tissue around them until they hold `ml`."""
    distance = ndimage.distance_transform_edt(~ventricles, mm)
    grown = distance <= np.quantile(distance, 1000 * ml / mm.prod() / distance.size)
    csf = image[ndimage.binary_erosion(ventricles)]
    fraction = ndimage.gaussian_filter(grown.astype("f4"), 0.6 / mm)
    return image + fraction * (np.random.default_rng(0).choice(csf, image.shape) - image)


def artefacts(
    image: np.ndarray, mm: np.ndarray, brain: np.ndarray, white: np.ndarray, ventricles: np.ndarray
) -> Iterator[Artefact]:
    """For a T1-weighted scan in RAS order, with its voxel size and three masks."""
    x, y, z = (i * s for i, s in zip(np.indices(image.shape, "f4", True), mm, strict=True))
    forward, level = np.broadcast_to(y - z, image.shape), np.median(image[white])
    middle = np.broadcast_to(x, image.shape)[brain].mean()

    def defaced(ml: float) -> np.ndarray:
        return image * (
            forward < np.quantile(forward[brain], 1 - 1000 * ml / mm.prod() / brain.sum())
        )

    def resected() -> np.ndarray:
        csf = np.random.default_rng(0).choice(
            image[ndimage.binary_erosion(ventricles)], image.shape
        )
        return np.where(brain & (x < middle), csf, image)

    def overflowed() -> np.ndarray:
        return (image * (32768 / level)).clip(0, 65535).astype("u2").astype("i2")

    yield "defaced by 150 ml", "cut", lambda: defaced(150)
    yield "defaced by 70 ml", "cut", lambda: defaced(70)
    yield "a hemisphere blanked", "one hemisphere", lambda: image * (x > middle)
    yield "a hemisphere resected", "one hemisphere", resected
    yield "WM clipped", "clipped", lambda: image.clip(None, 0.97 * level)
    yield "int16 overflowed", "overflow", overflowed
    yield "equalised", "equalised", lambda: equalised(image)
    yield "motion of 4 mm", "motion", lambda: shaken(image, 4 / mm[1], 1)
    yield "motion of 3 mm, stripped", "motion", lambda: shaken(image, 3 / mm[0], 0) * brain
    yield "ventricles of 180 ml", "ventricles", lambda: swollen(image, ventricles, mm, 180)
    yield "ventricles of 400 ml", "ventricles", lambda: swollen(image, ventricles, mm, 400)
