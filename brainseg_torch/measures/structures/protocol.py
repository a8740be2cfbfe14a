"""A lab's own structures, in its own numbers."""

import torch
from torch import Tensor, nn

from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.filters import in_chunks, pick, resize
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.contract import Figure, Finding, Head, Row, spread_colour
from brainseg_torch.measures.edits import edited_structures
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.measures.structures.flags import CUT, cut_or_covered, flag_warnings
from brainseg_torch.measures.structures.icv import intracranial_ml
from brainseg_torch.nn.protocol import ATLAS_SHAPE, CANDIDATES, LabProtocol, read_candidates
from brainseg_torch.preprocess.diffeomorphic import Warp

PROTOCOL_MM = 1.0
SLAB, HALO = 48, 12  # Planes that the network labels at once, and those that it sees beyond them.


def fine_inputs(head: Head) -> Volume:
    """The first rows of `LabProtocol`'s inputs at 1 mm: intensity, mask and tissues."""
    image, posterior = head.corrected.data[0], head.segmentation.estimate.posterior
    means = (posterior * image).sum((1, 2, 3)) / posterior.sum((1, 2, 3))
    _, grey, white = means
    step = torch.copysign((white - grey).abs().clamp_min(0.1), white - grey)
    inside = (head.labels > 0).to(image)
    intensity = (2 * (image - grey) / step).clamp(-4, 4) * inside
    rows = torch.cat([intensity[None], inside[None], head.fractions])
    return head.corrected.with_data(rows).resampled(PROTOCOL_MM)


def atlas_voxels(grid: Volume, warp: Warp) -> Tensor:
    """Where (3, X, Y, Z) a grid's voxels lie in the protocol's atlas, in its voxels."""
    coarse = grid.with_data(grid.data[:1]).resampled(2)
    shift = warp.back.sample(transform(warp.matrix.inverse(), coarse.points_mm()))
    linear = transform(warp.matrix.inverse(), grid.points_mm())
    atlas = in_brain_box(torch.empty(0, *ATLAS_SHAPE))
    return transform(atlas.affine.inverse(), linear + resize(shift, grid.shape))


def candidates_on(
    classes: Tensor, chances: Tensor, index: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """`read_candidates` on a grid. Outside the mask there is only class 0."""

    def read(some: Tensor) -> Tensor:
        named, chance = read_candidates(classes, chances, some)
        return torch.cat([named.to(chance), chance])

    found = index.new_zeros(2 * CANDIDATES, *inside.shape)
    found[CANDIDATES] = 1
    found[:, inside] = in_chunks(read, index[:, inside], size=1 << 14)
    return found[:CANDIDATES].byte(), found[CANDIDATES:]


def _choose(
    protocol: LabProtocol, inputs: Volume, anatomy: Tensor, warp: Warp
) -> tuple[Tensor, Tensor]:
    """Each voxel's candidates and their probabilities (CANDIDATES, X, Y, Z)."""
    inside = inputs.data[1] > 0
    classes, chances = candidates_on(
        protocol.classes, protocol.chances, atlas_voxels(inputs, warp), inside
    )
    found, length = [], inputs.shape[0]
    for start in range(0, length, SLAB):
        seen = slice(max(start - HALO, 0), min(start + SLAB + HALO, length))
        box = seen, slice(0, inputs.shape[1]), slice(0, inputs.shape[2])
        rows = torch.cat([inputs.data[:, seen], resize(anatomy, inputs.shape, box)])
        logits = protocol(rows[None], classes[None, :, seen], chances[None, :, seen])[0]
        found.append(logits[:, start - seen.start :][:, :SLAB].softmax(0))
    return classes, torch.cat(found, 1)


class OwnStructures(nn.Module):
    """Runs whenever the model has a protocol. Its files take the place of `structures`'."""

    needs: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.space = SpatialNormalisation()

    def forward(self, head: Head) -> Finding:
        protocol = head.model.protocol
        assert protocol is not None
        warp, warnings = self.space.warp_of(head)
        inputs = fine_inputs(head)
        classes, chances = _choose(protocol, inputs, head.anatomy, warp)
        count, voxel_ml = 1 + len(protocol.numbers), abs(float(inputs.affine.det())) / 1000
        inside = inputs.data[1] > 0
        sums = sums_by_label(classes[:, inside], chances[:, inside], count)
        best = classes.gather(0, most_probable(chances).long()[None])[0]
        labels = pick(best, head.labels.shape) * (head.labels > 0)
        flags = cut_or_covered(head, labels, dict(enumerate(protocol.names, 1)))
        table = torch.tensor([0, *protocol.numbers], dtype=torch.int32, device=labels.device)
        numbers, gains = edited_structures(head, table[labels.int()], head.edits.get("protocol"))
        totals = zip(protocol.numbers, protocol.names, (sums[1:] * voxel_ml).tolist(), strict=True)
        volumes: Row = {
            name: None if name in flags else round(max(ml + gains.get(number, 0), 0), 4)
            for number, name, ml in totals
        }
        numbered = head.corrected.with_data(numbers[None])
        names = {
            n: (name, spread_colour(n))
            for n, name in zip(protocol.numbers, protocol.names, strict=True)
        }
        colours = {number: colour for number, (_, colour) in names.items()}
        rows = [
            ["Structure", "ml"],
            *([n, "no volume" if v is None else f"{v:.2f}"] for n, v in volumes.items()),
        ]
        title, texts = "The protocol's structures", {n: name for n, (name, _) in names.items()}
        figure = Figure(title, "", head.corrected, numbered, colours, rows=rows, names=texts)
        icv_ml = None if CUT in flags.values() else intracranial_ml(head)
        return Finding(
            summary={"structures_ml": volumes, "icv_ml": icv_ml, "structures_flagged": flags},
            images={"structures": numbered},
            names={"structures": names},
            rows={"structures": {"icv_ml": icv_ml, **volumes}},
            bids={"structures": "desc-structures_dseg"},
            warnings=[*warnings, *flag_warnings(flags)],
            figures=[figure],
        )
