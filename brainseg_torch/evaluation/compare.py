"""Score a label map against the truth, with the measures that the papers use."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.evaluation.lesionwise import lesionwise_scores
from brainseg_torch.evaluation.overlap import confusion_matrix
from brainseg_torch.io.images import Image, read_image
from brainseg_torch.io.inputs import read_mask
from brainseg_torch.io.summaries import read_summary


def _on_grid_of(path: Path, reference: Image) -> Tensor:
    volume, other = read_image(path).volume, reference.volume
    if not volume.same_grid(other):
        shapes = f"{tuple(volume.shape)} against {tuple(other.shape)} voxels"
        difference = shapes if volume.shape != other.shape else "their affines differ"
        raise InputError(
            f"{path} and {reference.name} are on different grids ({difference}). Resample one."
        )
    return volume.data[0]


def _as_labels(values: Tensor, name: object) -> Tensor:
    if (values - values.round()).abs().max() > 0.01 or values.min() < 0 or values.max() > 255:
        raise InputError(f"{name} is no label map: its values must be whole numbers up to 255.")
    return values.round().byte()


def class_scores(prediction: Tensor, truth: Tensor, spacing_mm: Spacing) -> dict[str, float]:
    """Overlap and surface distances of two boolean volumes. What is undefined is NaN."""
    from monai import metrics

    pair = prediction[None, None], truth[None, None]
    shared = {"include_background": True, "spacing": spacing_mm}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # MONAI warns about empty classes.
        scores = {
            "dice": metrics.compute_dice(*pair, ignore_empty=not prediction.any()),
            "jaccard": metrics.compute_iou(*pair, ignore_empty=not prediction.any()),
            "mean_surface_mm": metrics.compute_average_surface_distance(
                *pair, symmetric=True, **shared
            ),
            "hausdorff95_mm": metrics.compute_hausdorff_distance(*pair, percentile=95, **shared),
        }
    return {name: float(score) for name, score in scores.items()}


def compare(
    prediction: Path, truth: Path, *, fractions: Sequence[Path] = (), mask: Path | None = None
) -> dict[str, Any]:
    """Every measure by class, and the confusion matrix. `prediction` may be a result folder.

    With the true `fractions`, the `pve_*` files beside the prediction are scored too, inside the
    truth's labels. Two masks, or a result's lesions and a mask, are also scored lesion by lesion.
    """
    prediction = prediction / "labels.nii.gz" if prediction.is_dir() else prediction
    reference = read_image(truth)
    found = _as_labels(_on_grid_of(prediction, reference), prediction)
    true, grid = _as_labels(reference.volume.data[0], truth), reference.volume
    if mask is not None:
        inside = read_mask(mask, grid)
        found, true = found * inside, true * inside
    summary = read_summary(prediction.parent) if prediction.name == "labels.nii.gz" else None
    names = dict(enumerate(summary["labels"] if summary else TISSUES, 1))
    is_mask, lesion = true.max() <= 1, summary["labels"].get("lesion") if summary else None
    if is_mask and (lesion or prediction.name.startswith("lesions.")):
        found, names, lesion = (found == (lesion or 1)).byte(), {1: "lesion"}, 1
    elif is_mask and found.max() <= 1:
        lesion = 1
    counts = confusion_matrix(found, true, max(int(found.max()), int(true.max()), len(names)) + 1)
    present = (counts.sum(0) + counts.sum(1)).nonzero()[:, 0].tolist()
    names |= {label: f"label_{label}" for label in present if label and label not in names}
    voxel_ml = abs(float(grid.affine.det())) / 1000
    report: dict[str, Any] = {}
    for label, name in names.items():
        scores = class_scores(found == label, true == label, grid.spacing_mm)
        ours, theirs = int(counts[:, label].sum()), int(counts[label].sum())
        scores |= {"volume_ml": ours * voxel_ml, "true_volume_ml": theirs * voxel_ml}
        scores["volume_error_percent"] = 100 * (ours / theirs - 1) if theirs else math.nan
        if label == lesion:
            counted = lesionwise_scores(found == label, true == label)
            scores |= {key: math.nan if value is None else value for key, value in counted.items()}
        if label <= len(fractions):
            files = prediction.with_name(f"pve_{name}.nii.gz"), fractions[label - 1]
            error = torch.sub(*(_on_grid_of(file, reference) for file in files))[true > 0]
            scores["fraction_rms"] = float(error.square().mean().sqrt())
        for measure, score in scores.items():
            report.setdefault(measure, {})[name] = round(score, 4) if math.isfinite(score) else None
    rows = [0, *names]
    matrix = counts[rows][:, rows].tolist()
    return report | {"confusion": {"classes": ["background", *names.values()], "rows_true": matrix}}
