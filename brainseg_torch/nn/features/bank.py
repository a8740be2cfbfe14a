"""The bank of features that a tree chooses from."""

import random
from collections.abc import Mapping, Sequence
from itertools import product

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.scan import Scan
from brainseg_torch.nn.features.boxes import BoxMean, Feature, FeatureReader, filter_boxes
from brainseg_torch.nn.features.maps import MapName, map_rows, read_maps

AXES = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
DIRECTIONS = [step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]


def haar_features(volume: int, size_mm: float) -> list[Feature]:
    """Edges along 13 directions, lines along 3, and a centre against its surround."""

    def cube(direction: Sequence[int] = (0, 0, 0), distance_mm: float = 0) -> BoxMean:
        return BoxMean(volume, (size_mm,) * 3, tuple(d * distance_mm for d in direction))

    half = size_mm / 2
    edges: list[Feature] = [(cube(d, half), cube(d, -half)) for d in DIRECTIONS]
    longer = [tuple(size_mm * (1 + a) for a in axis) for axis in [*AXES, (1, 1, 1)]]
    return edges + [(cube(), BoxMean(volume, size)) for size in longer]


def star_features(volume: int, size_mm: float, distance_mm: float) -> list[Feature]:
    """A cube on the voxel, and unless the distance is 0, six more along the axes."""
    steps = [(0, 0, 0)] + [tuple(s * a for a in axis) for axis in AXES for s in (-1, 1)]
    offsets = dict.fromkeys(tuple(distance_mm * s for s in step) for step in steps)
    return [(BoxMean(volume, (size_mm,) * 3, offset), None) for offset in offsets]


class FeatureBank(nn.Module):
    """A list of features over named maps, sized in millimetres.

    Args:
        maps: The maps whose value at the voxel itself is a feature.
        haar_mm: Box sizes of Haar-like features of the intensity (Wels 2011, section 2.4.2).
            Their context is twice as wide.
        stars: Per map, [size, distance] pairs for `star_features`.
        random_boxes: How many boxes of random map, size and offset (Yi 2009, section 2.3).
        random_sizes_mm: Per map, the sizes that those may have. Each costs one filtered volume.
        reach_mm: Their largest offset along an axis.
    """

    def __init__(
        self,
        *,
        n_classes: int,
        n_channels: int,
        maps: Sequence[MapName] = ("intensity", "gradient", "atlas", "position"),
        haar_mm: Sequence[PositiveFloat] = (),
        stars: Mapping[MapName, Sequence[tuple[NonNegativeFloat, NonNegativeFloat]]] | None = None,
        random_boxes: NonNegativeInt = 0,
        random_sizes_mm: Mapping[MapName, Sequence[NonNegativeFloat]] | None = None,
        reach_mm: PositiveFloat = 15.0,
    ) -> None:
        super().__init__()
        stars, sizes = stars or {}, random_sizes_mm or {"intensity": (3,)}
        self.n_channels = n_channels
        self.names: list[MapName] = sorted({"intensity", *maps, *stars, *sizes})
        rows, count = {}, 0
        for name in self.names:
            rows[name] = range(count, count := count + map_rows(name, n_classes, n_channels))
        features: list[Feature] = [(BoxMean(row), None) for name in maps for row in rows[name]]
        for row, size_mm in product(rows["intensity"], haar_mm):
            features += haar_features(row, size_mm)
        for name in sorted(stars):
            for row, (size_mm, distance_mm) in product(rows[name], stars[name]):
                features += star_features(row, size_mm, distance_mm)
        # Model files depend on this list. Python promises that `random()` never changes.
        draw = random.Random(0).random
        kinds = [(row, mm) for name in sorted(sizes) for row in rows[name] for mm in sizes[name]]
        for _ in range(random_boxes):
            row, mm = kinds[int(draw() * len(kinds))]
            reach = min(reach_mm, 1.5 * mm + 1.5) * draw()
            offset_mm = tuple(reach * (2 * draw() - 1) for _ in AXES)
            features.append((BoxMean(row, (mm,) * 3, offset_mm), None))
        self.features = list(dict.fromkeys(features))

    def __len__(self) -> int:
        return len(self.features)

    def forward(self, scan: Scan, voxels: Tensor, previous: Tensor | None = None) -> FeatureReader:
        """The features of a corrected scan at the voxels with these flat indices."""
        maps = read_maps(scan, self.names, self.n_channels, previous)
        volumes = [volume for rows in maps for volume in rows]
        return filter_boxes(volumes, self.features, scan.spacing_mm, voxels)
