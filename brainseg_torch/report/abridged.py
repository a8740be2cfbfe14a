"""What a cohort's tables and page need of each summary, in a form that is quick to store and read.

A folder's index keeps these between runs. If their content changes, raise `ABRIDGED_FORMAT`.
"""

import base64
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from brainseg_torch.qc.limits import excesses
from brainseg_torch.qc.standard_errors import STANDARD_ERRORS, with_errors
from brainseg_torch.report.tsv import tsv_cells

ABRIDGED_FORMAT = 2
SHOWN_METRICS = ("contrast_to_noise", "atlas_fit")
_COPIED = ("volumes_ml", "warnings", "edited", "lesion_ml", "icv_ml", "pathology", "change")
Abridged = dict[str, Any]
Summaries = Mapping[str, Abridged]  # By subject.


def provenance(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What must be equal for two subjects' volumes to compare."""
    settings = json.dumps(summary.get("settings"), sort_keys=True).encode()
    return {
        "method": summary.get("method"),
        "model_hash": summary.get("model_hash", "")[:12],
        "settings_hash": hashlib.sha256(settings).hexdigest()[:12],
        "channels": 1 + len(summary.get("quality", {}).get("channel_coverage", ())),
        # A first visit has no change, and is no less comparable for that.
        "measures": ",".join(name for name in summary.get("measures", ()) if name != "change"),
        "version": summary.get("version"),
    }


def _packed(cells: Iterable[object]) -> str:
    numbers = [cell if isinstance(cell, int | float) else np.nan for cell in cells]
    return base64.b64encode(np.array(numbers, "<f4").data).decode()


def unpacked(rows: Iterable[str]) -> np.ndarray:
    """The `numbers` of some results, one after another, with NaN for what is no number."""
    return np.frombuffer(b"".join(map(base64.b64decode, rows)), "<f4")


def abridge(summary: Mapping[str, Any]) -> Abridged:
    """`common` holds all that most results of a cohort share, such as each table's `columns`.

    A row is there twice, as `cells` and as `numbers`, since to convert them all takes seconds.
    """
    tables, quality = summary.get("tables", {}), summary.get("quality", {})
    errors = {name: error for name, (_, error) in with_errors(summary).items()}
    rows = tables | ({STANDARD_ERRORS: errors} if errors else {})
    common = {key: summary[key] for key in ("settings", "measures", "mask_given") if key in summary}
    common |= {
        "provenance": provenance(summary),
        "columns": {name: list(row) for name, row in rows.items()},
        "surface_atlases": list(summary.get("surface_atlases", ())),
        "has_atlas": "atlas_gm_ml" in summary,
        "has_surfaces": bool(summary.get("surfaces")),
        "has_thickness": any(summary.get("thickness_mm", {}).values()),
        "has_lesion_count": summary.get("lesions", {}).get("count") is not None,
    }
    return {key: summary[key] for key in _COPIED if key in summary} | {
        "common": common,
        "cells": {name: tsv_cells(row.values()) for name, row in rows.items()},
        "errors_ml": summary.get(STANDARD_ERRORS, {}).get("volumes_ml", {}),
        "numbers": {name: _packed(row.values()) for name, row in tables.items()},
        "quality": {name: quality[name] for name in SHOWN_METRICS if name in quality},
        "worst_excess": max(excesses(quality).values(), default=-1),
        # A reviewer's mark belongs to one result, and is dropped if that is redone.
        "stamp": "".join(digest[:8] for digest in summary.get("fingerprint", {}).values()),
    }


def abridge_all(summaries: Mapping[str, Mapping[str, Any]]) -> dict[str, Abridged]:
    return {subject: abridge(summary) for subject, summary in summaries.items()}
