"""Segment one person's visits under one anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from brainseg_torch.core.morphology import erode
from brainseg_torch.core.tissues import DARKEST, merge_sketch
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.change.flow import Flow, find_flow
from brainseg_torch.measures.change.halfway import find_halfway
from brainseg_torch.models.segmenter import Prepared

LEAST_LIKENESS = 0.7  # Two people's brains correlate at about 0.4, and one's own at over 0.9.


@dataclass(frozen=True)
class Visit:
    """A scan after the first pass, with the `grid` of its brain's box."""

    prepared: Prepared
    grid: Volume

    @classmethod
    def of(cls, prepared: Prepared, image: Volume) -> "Visit":
        """From the first channel as it was read."""
        return cls(prepared, image.crop(prepared.box))

    def sketch(self) -> Volume:
        return self.grid.holding(merge_sketch(self.prepared.scan.sketch))

    def brain(self) -> Volume:
        """The corrected image, and where it counts: in the brain, and not where it was blanked."""
        scan = self.prepared.scan
        image = scan.corrected().image[0]
        counts = scan.mask & erode(scan.mask | (scan.image[0] > DARKEST))
        return self.grid.holding(torch.stack([image / image[scan.mask].mean(), counts.to(image)]))


def register_visits(first: Visit, later: Visit) -> Flow:
    brains = first.brain(), later.brain()
    return find_flow(find_halfway((first.sketch(), later.sketch()), brains), brains)


def _carried(maps: Volume, flow: Flow, source: int, onto: Volume) -> Volume:
    """One visit's maps on a grid of the other."""
    points = transform(flow.halfway.to_visits[1 - source].inverse(), onto.points_mm())
    points = points + (2 * source - 1) * flow.shift.sample(points)
    return onto.holding(maps.sample(transform(flow.halfway.to_visits[source], points)))


def share_anatomy(visits: Sequence[Visit], flows: Sequence[Flow]) -> list[Prepared]:
    """Give each visit the mean of all the visits' anatomies, as it lies in that visit.

    `flows` lead from the first visit to each later one. A visit that does not match keeps its own.
    """
    anatomies = {
        number: visit.grid.holding(visit.prepared.anatomy)
        for number, visit in enumerate(visits)
        if visit.prepared.anatomy is not None
        and (not number or flows[number - 1].likeness > LEAST_LIKENESS)
    }
    shared = [visit.prepared for visit in visits]
    if len(anatomies) < 2:
        return shared
    first = anatomies[0]
    on_first = {n: _carried(a, flows[n - 1], 1, first) if n else a for n, a in anatomies.items()}
    total = torch.stack([each.data for each in on_first.values()]).sum(0)
    for number, own in anatomies.items():
        others = first.holding(total - on_first[number].data)
        others = _carried(others, flows[number - 1], 0, own) if number else others
        shared[number] = shared[number].knowing((own.data + others.data) / len(anatomies))
    return shared
