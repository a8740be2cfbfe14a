"""Find measures by name, and run them in order."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import torch

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.memory import release_memory
from brainseg_torch.core.names import MEASURES
from brainseg_torch.core.nested import unknown
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.atlases.regions import Atlas
from brainseg_torch.measures.atlases import AnyAtlas, measure_atlases, measure_for
from brainseg_torch.measures.contract import Head, Measure
from brainseg_torch.measures.edits import with_edited_tissues
from brainseg_torch.models.segmenter import Segmenter

# This measure is never asked for by name. It runs whenever the model was trained on a lab's
# structures.
PROTOCOL = "protocol"
PATHOLOGY = "pathology"  # The finding of any head that has some. It is no measure.
_CLASSES = MEASURES | {PROTOCOL: "structures.protocol.OwnStructures"}


def _class(name: str) -> Any:
    module, _, attribute = _CLASSES[name].rpartition(".")
    return getattr(import_module(f"brainseg_torch.measures.{module}"), attribute)


@cache
def load_measure(name: str, device: torch.device) -> Measure:
    """The measure with its bundled tensors. A run reads them once."""
    with torch.inference_mode(False):
        return _class(name)().to(device).eval()


def resolve_measures(
    given: str | Iterable[str], model: Segmenter, atlases: Sequence[AnyAtlas] = ()
) -> list[str]:
    """The measures to run for names, or for text such as `mni,cortex` and `all`."""
    words = (given if isinstance(given, str) else ",".join(map(str, given))).split(",")
    wanted = {word.strip().lower() for word in words} - {""} | set(map(measure_for, atlases))
    for name in wanted - {*MEASURES, "all"}:
        raise unknown("measure", name, [*MEASURES, "all"])
    if wanted and model.classes != TISSUES:
        raise SettingsError(
            f"Measures read the classes {', '.join(TISSUES)}, and the model has its own."
        )
    for name in reversed(MEASURES):
        if wanted & {name, "all"}:
            wanted |= {name, *_class(name).needs}
    if model.protocol is not None:
        wanted = (wanted if "cortex" in wanted else wanted - {"structures"}) | {PROTOCOL}
    return [name for name in _CLASSES if name in wanted]


def run_measures(head: Head, names: Iterable[str], atlases: Sequence[AnyAtlas] = ()) -> Head:
    """The head with the measures' findings, and with any changes that they made to its tissues."""
    names = list(names)
    if volumes := [atlas for atlas in atlases if isinstance(atlas, Atlas)]:
        head = replace(head, atlas=volumes[-1])
    if head.segmentation.prepared.pathology is not None:
        from brainseg_torch.measures.pathology import describe_pathology

        head = head.with_finding(PATHOLOGY, describe_pathology(head))
    for name in names:
        release_memory(head.images[0].shape.numel())
        finding = load_measure(name, head.model.device)(head)
        if not MEASURES.keys() <= set(names):
            finding = replace(finding, warnings=[*finding.warnings, *finding.notes], notes=())
        if finding.segmentation is not None:
            tissues = with_edited_tissues(finding.segmentation, head.edits)
            finding = replace(finding, segmentation=tissues)
        head = head.with_finding(name, finding)
    for name, finding in measure_atlases(head, atlases).items():
        head = head.with_finding(name, finding)
    return head
