"""The regions of Desikan's atlas (2006), and those of the DKT protocol (Klein, Tourville 2012)."""

from brainseg_torch.measures.contract import spread_colour

DESIKAN_REGIONS = {
    1: "bankssts", 2: "caudalanteriorcingulate", 3: "caudalmiddlefrontal", 5: "cuneus",
    6: "entorhinal", 7: "fusiform", 8: "inferiorparietal", 9: "inferiortemporal",
    10: "isthmuscingulate", 11: "lateraloccipital", 12: "lateralorbitofrontal", 13: "lingual",
    14: "medialorbitofrontal", 15: "middletemporal", 16: "parahippocampal", 17: "paracentral",
    18: "parsopercularis", 19: "parsorbitalis", 20: "parstriangularis", 21: "pericalcarine",
    22: "postcentral", 23: "posteriorcingulate", 24: "precentral", 25: "precuneus",
    26: "rostralanteriorcingulate", 27: "rostralmiddlefrontal", 28: "superiorfrontal",
    29: "superiorparietal", 30: "superiortemporal", 31: "supramarginal", 32: "frontalpole",
    33: "temporalpole", 34: "transversetemporal", 35: "insula",
}  # fmt: skip
# The DKT protocol shares out the banks of the superior temporal sulcus and the two poles.
REGIONS = {number: name for number, name in DESIKAN_REGIONS.items() if number not in (1, 32, 33)}
LEFT_BASE, RIGHT_BASE = 1000, 2000
BASES = {"lh": LEFT_BASE, "rh": RIGHT_BASE}
DEPTH_MM = 0.8  # A volume atlas is read this far inside the WM, where a sulcus's banks lie apart.


def region_name(side: str, name: str) -> str:
    return f"ctx-{side}-{name}"


def coloured(regions: dict[int, str]) -> dict[int, tuple[str, tuple[int, int, int]]]:
    return {number: (name, spread_colour(number)) for number, name in regions.items()}


NAMES = {
    base + number: (region_name(side, name), colour)
    for side, base in BASES.items()
    for number, (name, colour) in coloured(REGIONS).items()
}
