"""A result that any thread may write. MPS can abort the process if two threads use it at once."""

import copy

from brainseg_torch.results.result import Result
from brainseg_torch.results.writing import content_on_host


def on_host(result: Result, *, images: bool) -> Result:
    """A copy to save, with or without `images`, that no longer needs the device."""
    moved = copy.copy(result)
    moved._maps, moved.findings = content_on_host(result._maps, result.findings, images=images)
    return moved
