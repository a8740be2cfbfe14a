"""Lesion-wise detection scores, as in the multiple sclerosis segmentation challenges."""

from torch import Tensor

from brainseg_torch.core.morphology import components


def _fraction_touching(mask: Tensor, other: Tensor) -> float | None:
    pieces = components(mask)
    count = int(pieces.max())
    return len(pieces[mask & other].unique()) / count if count else None


def lesionwise_scores(prediction: Tensor, truth: Tensor) -> dict[str, float | None]:
    """Lesion-wise recall, precision and F1. One overlapping voxel is a hit. Undefined is None."""
    recall, precision = _fraction_touching(truth, prediction), _fraction_touching(prediction, truth)
    total = (recall or 0) + (precision or 0)
    f1 = 2 * (recall or 0) * (precision or 0) / total if total else 0.0
    return {
        "lesion_recall": recall,
        "lesion_precision": precision,
        "lesion_f1": None if recall is None and precision is None else f1,
    }
