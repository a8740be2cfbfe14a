"""The brain's structures, in FreeSurfer's numbering."""

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.measures.contract import Figure, Finding, Head, Row
from brainseg_torch.measures.edits import edited_reference, edited_structures, painted_structures
from brainseg_torch.measures.structures.flags import CUT, find_flags, flag_warnings
from brainseg_torch.measures.structures.fractions import (
    ALL_PARTS,
    STRAYS,
    StructureFractions,
    coarse_fractions,
    sided_names,
)
from brainseg_torch.measures.structures.icv import intracranial_ml

NAMES = {
    number: (name, part.colour)
    for part in ALL_PARTS.values()
    for number, name in zip(part.numbers, sided_names(part), strict=True)
}
REPORTED = [part for key, part in ALL_PARTS.items() if key not in ("outer_csf", *STRAYS)]
NOT_OUTLINED = (*PARTS["outer_csf"].numbers, *PARTS["wm"].numbers, *PARTS["cortex"].numbers)


def _figure(head: Head, numbers: Tensor, volumes: Row) -> Figure:
    colours = {n: colour for n, (_, colour) in NAMES.items() if n not in NOT_OUTLINED}
    rows = [["Structure", "Left, or whole (ml)", "Right (ml)"]]
    for part in REPORTED:
        found = [volumes[name] for name in sided_names(part)]
        cells = ["no volume" if ml is None else f"{ml:.2f}" for ml in found]
        rows.append([part.name.replace("-", " "), *cells, *[""] * (2 - len(cells))])
    overlay, names = head.corrected.with_data(numbers[None]), {n: v[0] for n, v in NAMES.items()}
    return Figure("Structures", "", head.corrected, overlay, colours, rows=rows, names=names)


def structure_fractions(head: Head) -> StructureFractions:
    """The structures' fractions, after a second prediction of the deep brain."""
    prepared = head.segmentation.prepared
    return coarse_fractions(
        head, head.model.refined_anatomy(prepared, head.corrected, head.excluded)
    )


class Structures(nn.Module):
    """The prior says which structure a tissue belongs to, and EM how much of it there is."""

    needs: tuple[str, ...] = ()

    def volumes_ml(self, head: Head) -> dict[str, Tensor]:
        """Each structure's volume by its name. Gradients reach the image and the model."""
        head = head.reference
        return structure_fractions(head).volumes_ml(head.fractions, head.voxel_ml)

    def forward(self, head: Head) -> Finding:
        head = edited_reference(head)
        with torch.no_grad():
            fractions = structure_fractions(head)
        painted = painted_structures(head)
        numbers, gains = edited_structures(head, fractions.numbers(head.labels), painted)
        measured = fractions.volumes_ml(head.fractions.detach(), head.voxel_ml)
        names = {number: NAMES[number][0] for part in REPORTED for number in part.numbers}
        flags = find_flags(head, numbers, names)
        ml = dict(zip(measured, torch.stack([*measured.values()]).tolist(), strict=True))
        volumes: Row = {
            name: None if name in flags else round(max(ml[name] + gains.get(n, 0), 0), 4)
            for n, name in names.items()
        }
        cut = {name for name, reason in flags.items() if reason == CUT} - {PARTS["stem"].name}
        icv_ml = None if cut else intracranial_ml(head)
        return Finding(
            summary={"structures_ml": volumes, "icv_ml": icv_ml, "structures_flagged": flags},
            images={"structures": head.corrected.with_data(numbers[None])},
            names={"structures": NAMES},
            rows={"structures": {"icv_ml": icv_ml, **volumes}},
            bids={"structures": "desc-structures_dseg"},
            warnings=flag_warnings(flags),
            figures=[_figure(head, numbers, volumes)],
        )
