"""What the prior network learns from: pairs of patches that differ in protocol or in anatomy.

The cheapest way to agree across protocols is to predict the average brain. So as many pairs show
one protocol and two anatomies, whose volumes must differ by what was taken away.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.pathology import HEALTHY, LESION, PATHOLOGIES, VOID
from brainseg_torch.nn.prior_network import SUBVOXELS, to_cells
from brainseg_torch.preprocess.prior_network import prior_input
from brainseg_torch.simulation.brains import LEFT_SIDE, RIGHT_SIDE
from brainseg_torch.simulation.donors import Donors
from brainseg_torch.simulation.head_patches import HeadPatch, HeadPatches
from brainseg_torch.simulation.labelled_heads import LabelledHead, Landmarks
from brainseg_torch.simulation.pathology import Pathology
from brainseg_torch.simulation.protocol_pairs import (
    ONE_CHANGE,
    BestViews,
    FlairViews,
    PlainViews,
    UsualViews,
    WholeViews,
    WorseViews,
)
from brainseg_torch.simulation.specimen import Specimen

SIDE_MM = 80
PHANTOMS = 0.35  # The share of SynthSeg's heads in which each tissue has one intensity.
HIDDEN_TRUST = 0.1  # How much the tissues count under a lesion or a void, which hides them.
# The one change of anatomy in each of these kinds of pair.
ONE_DISEASE = {"gaps": "with_gap", "vessels": "small_vessel_disease", "marrow": "marrow"}
Kind = Literal[
    "protocols", "anatomies", "pathologies", "skulls", "scars",
    "stripping", "contrasts", "shading", "voxels", "gaps", "vessels", "marrow",
]  # fmt: skip
UNRELATED = "pathologies", "skulls", "scars"  # Their two patches show different places.
Shares = Mapping[Kind, Mapping[str, tuple[float, float]]]


@dataclass(frozen=True)
class Source:
    """A head, and which of its scans to show. Without a scan it is synthetic.

    `trust` is how much its labels of tissues and structures count. Those `by_synthseg` draw the
    nuclei smaller than FreeSurfer does.
    """

    head: LabelledHead
    landmarks: Landmarks
    scan: int | None = None
    trust: float = 1.0
    by_synthseg: bool = False


class Example(NamedTuple):
    """The network's input, and the true fractions in cells. A pair has two of each, stacked."""

    inputs: Tensor
    tissues: Tensor
    structures: Tensor
    sides: Tensor
    pathology: Tensor
    trust: Tensor
    by_synthseg: Tensor
    free_outline: Tensor


def _fractions(labels: Tensor, classes: int) -> Tensor:
    rows = to_cells(labels).long()
    counts = torch.zeros(classes, *rows.shape[1:])
    return counts.scatter_add_(0, rows, torch.full(rows.shape, 1 / SUBVOXELS))


def as_example(patch: HeadPatch, source: Source, scan: int | None) -> Example:
    """The labels of a real T2 or FLAIR come from a T1, which does not show where the CSF ends."""
    tissues, pathology = to_cells(patch.fractions), _fractions(patch.pathology, len(PATHOLOGIES))
    brain = tissues[1:].sum(0).mean(0) * (pathology[HEALTHY] + 0.2)
    return Example(
        prior_input(patch.image, brain, patch.position_mm, patch.voxel_mm, patch.reference),
        tissues,
        _fractions(patch.structures, len(PARTS)),
        _fractions(patch.sides, 3)[[LEFT_SIDE, RIGHT_SIDE]],
        pathology,
        source.trust * (1 - (1 - HIDDEN_TRUST) * (pathology[LESION] + pathology[VOID])),
        torch.tensor(float(source.by_synthseg)),
        torch.tensor(float(bool(scan))),
    )


class Pairs(Dataset[tuple[Example, str]]):
    """Random pairs with their kind. Item `i` never changes.

    `shares` has, for each kind and group of sources, the share of the pairs that are cut anywhere
    and the share by the deep nuclei.
    """

    def __init__(
        self, groups: Mapping[str, Sequence[Source]], shares: Shares, donors: Donors, seed: int
    ) -> None:
        self.choices, weights = [], list[float]()
        for kind, by_group in shares.items():
            for name, pair in by_group.items():
                self.choices += [(kind, groups[name], deep) for deep in (False, True)]
                weights += pair
        self.cumulative = np.cumsum(weights) / sum(weights)
        self.donors, self.seed = donors, seed

    def __getitem__(self, index: int) -> tuple[Example, str]:
        # The golden ratio spreads the choices evenly.
        kind, sources, deep = self.choices[(self.cumulative < index * 0.6180339887 % 1).sum()]
        rng = np.random.default_rng([self.seed, index])
        if kind in ONE_CHANGE:
            first, second = self._one_change(rng, sources, deep, ONE_CHANGE[kind])
        elif kind in ONE_DISEASE:
            first, second = self._one_disease(rng, sources, deep, ONE_DISEASE[kind])
        else:
            first, second = getattr(self, f"_{kind}")(rng, sources, deep)
        return Example(*map(torch.stack, zip(first, second, strict=True))), kind

    def _start(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> tuple[Source, Any, bool]:
        """A source, a pose in it, and whether it is to be a phantom."""
        source = sources[int(rng.integers(len(sources)))]
        pose = WorseViews(_seed(rng)).pose(
            source.head, source.landmarks, SIDE_MM, deep=deep, scan=source.scan
        )
        return source, pose, source.by_synthseg and rng.random() < PHANTOMS

    def _aged(self, seed: int, cube: Specimen, deep: bool) -> Specimen:
        """Often with what old age brings. That is no pathology."""
        disease = Pathology(seed, self.donors)
        atrophy, vessels = disease.rng.random(2)
        if atrophy < 0.25:
            cube = (disease.of_nuclei if deep else disease.of_cortex)(cube)
        return disease.small_vessel_disease(cube) if vessels < 0.2 else cube

    def _protocols(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> list[Example]:
        """One anatomy, in its head's T1 and under a worse protocol."""
        (source, pose, phantom), ageing = self._start(rng, sources, deep), _seed(rng)
        scans, examples = (None if source.scan is None else 0, source.scan), []
        for views, scan in zip((BestViews(_seed(rng)), WorseViews(_seed(rng))), scans, strict=True):
            cube = views.specimen(source.head, pose, scan=scan, phantom=phantom)
            cube = cube if source.scan else self._aged(ageing, cube, deep)
            examples.append(as_example(views.scanned(cube, pose), source, scan))
        return examples

    def _one_change(
        self,
        rng: np.random.Generator,
        sources: Sequence[Source],
        deep: bool,
        changed: type[HeadPatches],
    ) -> list[Example]:
        """One anatomy, under two protocols that differ in one thing."""
        (source, pose, _), ageing, protocol = (
            self._start(rng, sources, deep),
            *map(_seed, [rng] * 2),
        )
        examples = []
        for views in (PlainViews, changed):
            cube = views(protocol).specimen(source.head, pose, scan=source.scan, phantom=False)
            patch = views(protocol + 1).scanned(self._aged(ageing, cube, deep), pose)
            examples.append(as_example(patch, source, source.scan))
        return examples

    def _one_disease(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool, name: str
    ) -> list[Example]:
        """One protocol of a whole head, without and with the method `name` of `Pathology`."""
        (source, pose, _), protocol = self._start(rng, sources, deep), _seed(rng)
        cube = WholeViews(_seed(rng)).specimen(source.head, pose, scan=source.scan, phantom=False)
        later = getattr(Pathology(_seed(rng), self.donors), name)(cube)
        patches = (WholeViews(protocol).scanned(each, pose) for each in (cube, later))
        return [as_example(patch, source, source.scan) for patch in patches]

    def _anatomies(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> list[Example]:
        """One protocol, before and after a loss of tissue."""
        source, pose, phantom = self._start(rng, sources, deep)
        cube = UsualViews(_seed(rng)).specimen(source.head, pose, scan=source.scan, phantom=phantom)
        disease, protocol = Pathology(_seed(rng), self.donors), _seed(rng)
        later = (disease.of_nuclei if deep else disease.of_cortex)(cube)
        later = disease.small_vessel_disease(later) if rng.random() < 0.3 else later
        patches = (UsualViews(protocol).scanned(each, pose) for each in (cube, later))
        return [as_example(patch, source, source.scan) for patch in patches]

    def _pathologies(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> list[Example]:
        """Two unrelated patches, each with a real or a painted finding."""
        examples = []
        for _ in range(2):
            source, pose, _ = self._start(rng, sources, deep)
            views: HeadPatches = UsualViews(_seed(rng))
            cube = views.specimen(source.head, pose, scan=source.scan, phantom=False)
            if source.head.tumour is None:
                cube = Pathology(_seed(rng), self.donors)(cube, deep=deep)
            examples.append(as_example(views.scanned(cube, pose), source, source.scan))
        return examples

    def _scars(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> list[Example]:
        """Two unrelated patches, often of a FLAIR, each with an old infarct or another lesion."""
        examples = []
        for _ in range(2):
            source, pose, _ = self._start(rng, sources, deep)
            views, disease = FlairViews(_seed(rng)), Pathology(_seed(rng), self.donors)
            cube = views.specimen(source.head, pose, scan=source.scan, phantom=False)
            cube = disease.scar(cube) if rng.random() < 0.7 else disease(cube, deep=False)
            examples.append(as_example(views.scanned(cube, pose), source, source.scan))
        return examples

    def _skulls(
        self, rng: np.random.Generator, sources: Sequence[Source], deep: bool
    ) -> list[Example]:
        """Two unrelated patches of whole heads, each with a gap or a finding in its skull."""
        examples = []
        for _ in range(2):
            source, pose, _ = self._start(rng, sources, deep)
            views, disease = WholeViews(_seed(rng)), Pathology(_seed(rng), self.donors)
            cube = views.specimen(source.head, pose, scan=source.scan, phantom=False)
            patch = views.scanned(disease.under_skull(cube, deep=deep), pose)
            examples.append(as_example(patch, source, source.scan))
        return examples


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1 << 62))
