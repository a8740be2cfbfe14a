"""A transform returns no summary, so a result's warnings become Python's."""

import warnings
from typing import Any

from brainseg_torch.api import segment
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.results.result import Result


def segment_with_warnings(image: Any, model: Segmenter) -> Result:
    result = segment(image, model=model)
    for warning in result.warnings:
        warnings.warn(f"{result.summary['subject']}: {warning}", stacklevel=3)
    return result
