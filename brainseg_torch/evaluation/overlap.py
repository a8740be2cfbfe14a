"""Overlap between two label maps, all read off their confusion matrix."""

from torch import Tensor

from brainseg_torch.core.devices import in_float64


def confusion_matrix(prediction: Tensor, truth: Tensor, classes: int) -> Tensor:
    """Voxel counts (classes, classes), with the truth in rows. The background is a class."""
    pairs = truth.flatten().int() * classes + prediction.flatten()
    return pairs.bincount(minlength=classes**2).view(classes, classes)


def dice(counts: Tensor) -> Tensor:
    """The Dice of each class, from a confusion matrix.

    It is NaN where neither map has the class.
    """
    counts = in_float64(counts)
    return 2 * counts.diagonal() / (counts.sum(0) + counts.sum(1))
