"""What `summary.json` holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brainseg_torch.core.names import VERSION
from brainseg_torch.io.edits import UNTOUCHED
from brainseg_torch.io.folders import RESULT_FORMAT
from brainseg_torch.io.inputs import Inputs
from brainseg_torch.measures.contract import Finding
from brainseg_torch.measures.registry import PATHOLOGY
from brainseg_torch.models.files import model_hash
from brainseg_torch.models.segmenter import Segmentation, Segmenter
from brainseg_torch.qc.metrics import measure_quality
from brainseg_torch.qc.warnings import refuse_unless_brain, warnings_from

_NO_MEASURES = (PATHOLOGY, "volume_atlases", "surface_atlases")


def _edit_notes(inputs: Inputs) -> list[str]:
    return [
        f"The result follows your edit of {int((edit != UNTOUCHED).sum())} voxels in {name}.nii.gz."
        for name, edit in inputs.edits.items()
    ]


def summarise(
    inputs: Inputs, found: Segmentation, classes: tuple[str, ...], *, finds_pathology: bool
) -> dict[str, Any]:
    """The summary of the tissues."""
    first, lesion = inputs.images[0], found.prepared.lesion
    voxel_ml = abs(float(first.volume.affine.det())) / 1000
    sums = found.fractions.flatten(2).sum(2).cpu().double().sum(1).tolist()
    quality = measure_quality(found, first.volume, classes)
    if inputs.mask is None:
        refuse_unless_brain(quality)
    spacing_mm, is_ill = first.volume.spacing_mm, found.prepared.pathology is not None
    has_lesion = inputs.lesion is not None or bool(lesion.any())
    names = [*classes, *(["lesion"] if has_lesion else [])]
    return {
        "format_version": RESULT_FORMAT,
        "subject": Path(first.name).name,
        "volumes_ml": {n: round(s * voxel_ml, 3) for n, s in zip(classes, sums, strict=True)},
        "lesion_ml": round(int(lesion.sum()) * voxel_ml, 3),
        **({PATHOLOGY: []} if finds_pathology else {}),
        "warnings": inputs.warnings + warnings_from(quality, spacing_mm, has_pathology=is_ill),
        "notes": [note for image in inputs.images for note in image.notes] + _edit_notes(inputs),
        "edited": list(inputs.edits),
        "quality": quality,
        "labels": {name: label for label, name in enumerate(names, 1)},
        "mask_given": inputs.mask is not None,
    }


def provenance(model: Segmenter, seed: int) -> dict[str, Any]:
    """The entries that say how it was made."""
    return {
        "method": model.name,
        "settings": model.settings,
        "seed": seed,
        "version": VERSION,
        "model_hash": model_hash(model),
    }


def with_findings(summary: dict[str, Any], findings: Mapping[str, Finding]) -> dict[str, Any]:
    """Add the measures' entries, their rows of the cohort's tables, and their names in BIDS."""
    if not findings:
        return summary
    measures = [name for name in findings if name not in _NO_MEASURES]
    summary = summary | {"measures": measures, "tables": {}, "bids_names": {}}
    for finding in findings.values():
        summary |= finding.summary
        summary["warnings"] = [*summary["warnings"], *finding.warnings]
        summary["notes"] = [*summary["notes"], *finding.notes]
        summary["tables"] |= finding.rows
        summary["bids_names"] |= finding.bids
    return summary
