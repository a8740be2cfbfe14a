"""Register one person's visits, and give them a common anatomical prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from brainseg_torch.core.morphology import dilate, erode
from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.core.tissues import DARKEST, merge_prior_classes
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.measures.change.differential_bias import (
    GRID_MM,
    divided,
    equalised,
    under_mean_field,
)
from brainseg_torch.measures.change.flow import Flow, find_flow
from brainseg_torch.measures.change.halfway import Halfway, Pair, find_halfway, refined
from brainseg_torch.measures.change.skull import MARGIN_MM, has_grown, skull_sizes
from brainseg_torch.models.segmenter import Prepared
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.matching import Fixed, Moving, Verdict

# Under this correlation the contrasts differ, and the deformation is unreliable.
LEAST_LIKENESS = 0.7


@dataclass(frozen=True)
class Visit:
    """A scan after the initial fit.

    Attributes:
        prepared: The output of the initial fit.
        grid: The brain's box.
        head: The uncorrected image out to the scalp, with a mean of 1 in the brain.
    """

    prepared: Prepared
    grid: Volume
    head: Volume

    @classmethod
    def of(cls, prepared: Prepared, image: Volume) -> "Visit":
        """`image` is the first channel as it was read."""
        values, box = standardise(image.data[0].to(prepared.brain.device)), prepared.box
        margins = zip(box, (round(MARGIN_MM / mm) for mm in image.spacing_mm), strict=True)
        x, y, z = (slice(max(part.start - n, 0), part.stop + n) for part, n in margins)
        head = image.with_data(values[None]).crop((x, y, z))
        mean = values[box][prepared.scan.mask].mean()
        return cls(prepared, image.crop(box), head.with_data(head.data / mean))

    def tissue_prior(self) -> Volume:
        return self.grid.with_data(merge_prior_classes(self.prepared.scan.tissue_prior))

    def mask(self) -> Volume:
        return self.grid.with_data(self.prepared.brain[None].to(self.head.data))

    def counts(self) -> Volume:
        """The voxels that registration uses: in the brain, and away from any that were zeroed."""
        scan = self.prepared.scan
        counts = scan.mask & erode(scan.mask | (scan.image[0] > DARKEST))
        return self.grid.with_data(counts[None].to(scan.image))

    def with_scalp(self) -> Volume:
        """The brain and about 12 mm around it."""
        return self.head.with_data(dilate(self._coarse_brain(), 4)[None].to(self.head.data))

    def is_stripped(self) -> bool:
        return is_stripped(self.head, self._coarse_brain())

    def _coarse_brain(self) -> Tensor:
        """Over the view of `head`."""
        points = self.head.resampled(GRID_MM).points_mm()
        return self.mask().sample(points, pad="zeros")[0] > 0.5

    def log_bias(self) -> Volume:
        """The whole log bias field, scaled so that the corrected brain has a mean of 1."""
        scan = self.prepared.scan
        field = self.prepared.whole_log_bias(scan.log_bias)[:1]
        corrected = self.head.onto(self.grid).data * scan.on_grid((-field).exp())
        return self.grid.with_data(field + corrected[0, scan.mask].mean().log())


def _brains(heads: Pair, counts: Pair) -> Pair:
    """Each head cropped to its brain's box, with its registration mask as a second channel."""
    pairs = zip(heads, counts, strict=True)
    first, later = (c.with_data(torch.cat([head.onto(c).data, c.data])) for head, c in pairs)
    return first, later


def _verdict(halfway: Halfway, brains: Pair, tissue_priors: Pair) -> Verdict:
    first, later = (
        brain.with_data(0.7 * brain.data[:1]) for brain in brains
    )  # As if standardised.
    fixed = Fixed(first, brains[0].data[1] > 0, tissue_priors[0])
    moving = Moving(later, tissue_priors[1], later.with_data(brains[1].data[1:]))
    return fixed.compare(moving, halfway.to_visits[1] @ halfway.to_visits[0].inverse())[1]


def _evened(halfway: Halfway, heads: Pair, regions: Pair, counts: Pair) -> tuple[Halfway, Pair]:
    """Alternate differential bias correction and registration, since each needs the other."""
    heads = equalised(halfway, heads, regions)
    halfway = refined(halfway, _brains(heads, counts), rigid=False)
    return halfway, equalised(halfway, heads, regions)


def register_visits(first: Visit, later: Visit, age_years: float | None = None) -> Flow:
    """Register linearly, correct differential bias, take the scale from the skull, and deform.

    `age_years` is the person's at the first visit, if it is known.
    """
    tissue_priors, fields = (
        (first.tissue_prior(), later.tissue_prior()),
        (first.log_bias(), later.log_bias()),
    )
    counts = first.counts(), later.counts()
    brains = _brains((divided(first.head, fields[0]), divided(later.head, fields[1])), counts)
    halfway = find_halfway(tissue_priors, brains)
    if (match := _verdict(halfway, brains, tissue_priors)) != "same":
        return replace(find_flow(halfway, brains), match=match)
    # Fit the scale first, or the bias field and the deformation would each absorb part of it.
    halfway = refined(halfway, brains, rigid=False)
    heads = under_mean_field(halfway, (first.head, later.head), fields)
    skull = None
    if not first.is_stripped() and not later.is_stripped():
        # Include the scalp, to anchor the bias field beyond the cortex. The field could otherwise
        # absorb cortical atrophy.
        aligned, even = _evened(halfway, heads, (first.with_scalp(), later.with_scalp()), counts)
        skull = skull_sizes(aligned, even, (first.mask(), later.mask()))
    if skull is None:
        aligned, even = _evened(halfway, heads, counts, counts)
    flow = replace(find_flow(aligned, _brains(even, counts)), skull=skull)
    return replace(flow, has_grown=skull is not None and has_grown(skull, age_years))


def _carried(maps: Volume, flow: Flow, source: int, onto: Volume) -> Volume:
    """One visit's maps on a grid of the other."""
    points = transform(flow.halfway.to_visits[1 - source].inverse(), onto.points_mm())
    points = points + (2 * source - 1) * flow.shift.sample(points)
    return onto.with_data(maps.sample(transform(flow.halfway.to_visits[source], points)))


def _is_alike(flow: Flow) -> bool:
    return flow.match == "same" and flow.likeness > LEAST_LIKENESS


def with_common_prior(visits: Sequence[Visit], flows: Sequence[Flow]) -> list[Prepared]:
    """Give each visit the mean of all visits' anatomical priors, warped into its own space.

    `flows` lead from the first visit to each later one. A visit that does not match keeps its own.
    """
    anatomies = {
        number: visit.grid.with_data(visit.prepared.anatomy)
        for number, visit in enumerate(visits)
        if visit.prepared.anatomy is not None and (not number or _is_alike(flows[number - 1]))
    }
    shared = [visit.prepared for visit in visits]
    if len(anatomies) < 2:
        return shared
    first = anatomies[0]
    on_first = {n: _carried(a, flows[n - 1], 1, first) if n else a for n, a in anatomies.items()}
    total = torch.stack([each.data for each in on_first.values()]).sum(0)
    for number, own in anatomies.items():
        others = first.with_data(total - on_first[number].data)
        others = _carried(others, flows[number - 1], 0, own) if number else others
        shared[number] = shared[number].with_prior((own.data + others.data) / len(anatomies))
    return shared
