"""The 31 cortical regions of the DKT protocol (Klein and Tourville 2012)."""

from torch import Tensor
from torch.nn import functional

from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import spread_colour
from brainseg_torch.measures.cortex.thickness import Sheet, nearest_points
from brainseg_torch.preprocess.diffeomorphic import Warp

REGIONS = {
    2: "caudalanteriorcingulate", 3: "caudalmiddlefrontal", 5: "cuneus", 6: "entorhinal",
    7: "fusiform", 8: "inferiorparietal", 9: "inferiortemporal", 10: "isthmuscingulate",
    11: "lateraloccipital", 12: "lateralorbitofrontal", 13: "lingual", 14: "medialorbitofrontal",
    15: "middletemporal", 16: "parahippocampal", 17: "paracentral", 18: "parsopercularis",
    19: "parsorbitalis", 20: "parstriangularis", 21: "pericalcarine", 22: "postcentral",
    23: "posteriorcingulate", 24: "precentral", 25: "precuneus", 26: "rostralanteriorcingulate",
    27: "rostralmiddlefrontal", 28: "superiorfrontal", 29: "superiorparietal",
    30: "superiortemporal", 31: "supramarginal", 34: "transversetemporal", 35: "insula",
}  # fmt: skip
LEFT_BASE, RIGHT_BASE = 1000, 2000
DEPTH_MM = 0.8
THINNING, NEIGHBOURS, VOTES = 2, 8, 25


NAMES = {
    base + region: (f"ctx-{side}-{name}", spread_colour(region))
    for side, base in (("lh", LEFT_BASE), ("rh", RIGHT_BASE))
    for region, name in REGIONS.items()
}


def _by_majority(regions: Tensor, points_mm: Tensor) -> Tensor:
    """Let each point's neighbours on the surface outvote it, which straightens the borders."""
    voters = points_mm[:, ::THINNING]
    neighbours = nearest_points(voters, voters, min(NEIGHBOURS, voters.shape[1]))
    votes = functional.one_hot(regions[::THINNING], max(REGIONS) + 1).to(points_mm)
    for _ in range(VOTES):
        votes = functional.embedding_bag(neighbours.view(len(votes), -1), votes)
    return votes.argmax(1)[nearest_points(voters, points_mm)]


def regions_of(sheet: Sheet, warp: Warp, atlas: Volume) -> Tensor:
    """The atlas's region (N,) at each point of the white surface.

    It is read inside the white matter, where the two banks of a sulcus lie far apart.
    """
    places = warp.to_fixed(sheet.points_mm - DEPTH_MM * sheet.normals)
    found = atlas.with_data(atlas.data.to(places)).sample(places, mode="nearest")[0].long()
    return _by_majority(found, sheet.points_mm)
