"""Random but plausible brightness of every material under each kind of MRI."""

import numpy as np

from brainseg_torch.simulation.brains import SHADES, SUBSTANCE
from brainseg_torch.simulation.headmaps import MATERIAL

Range = tuple[float, float]

# Brightness ranges, with white matter at 1.
CONTRASTS: dict[str, dict[str, Range]] = {
    "T1": {
        "cortex": (0.48, 0.86), "csf": (0.06, 0.48), "fat": (0.9, 2.8), "muscle": (0.35, 0.9),
        "marrow": (0.2, 1.7), "dura": (0.2, 0.85), "vessel": (0.1, 0.9), "wm_lesion": (0.6, 1.0),
    },
    "T2": {
        "cortex": (1.15, 1.8), "csf": (2.1, 4.5), "fat": (0.4, 3.0), "muscle": (0.25, 0.95),
        "marrow": (0.2, 1.8), "dura": (0.15, 0.9), "vessel": (0.0, 0.8), "wm_lesion": (1.0, 2.0),
    },
    "PD": {
        "cortex": (1.1, 1.35), "csf": (1.0, 1.6), "fat": (0.7, 1.8), "muscle": (0.6, 1.2),
        "marrow": (0.3, 1.4), "dura": (0.4, 1.1), "vessel": (0.0, 0.9), "wm_lesion": (1.0, 1.4),
    },
    "FLAIR": {
        "cortex": (1.1, 1.55), "csf": (0.05, 0.6), "fat": (0.3, 2.2), "muscle": (0.35, 1.0),
        "marrow": (0.2, 1.5), "dura": (0.2, 1.1), "vessel": (0.0, 0.7), "wm_lesion": (1.0, 1.9),
    },
}  # fmt: skip


def draw_levels(contrast: str, rng: np.random.Generator) -> np.ndarray:
    """One brightness per material."""
    level = {name: rng.uniform(*span) for name, span in CONTRASTS[contrast].items()}
    if contrast == "T1":
        level["csf"] = min(level["csf"], 0.62 * level["cortex"])
    if rng.random() < 0.15:  # Inflow or a contrast agent.
        level["vessel"] = rng.uniform(0.8, 2)
    grey = level["cortex"]

    def towards_white(low: float, high: float) -> float:
        return grey + (1 - grey) * rng.uniform(low, high)

    iron = contrast != "T1"
    level |= {
        "wm": 1,
        "ventricle": level["csf"] * rng.uniform(0.9, 1.1),
        "cerebellum": towards_white(-0.15, 0.25),
        "striatum": towards_white(0, 0.45 + 0.3 * iron),
        "thalamus": towards_white(0.1, 0.7),
        "pallidum": towards_white(0.4, 0.95 + 0.6 * iron),
        "stem": towards_white(0.65, 1.05),
        "cord": towards_white(0.6, 1),
        "plexus": grey + (level["csf"] - grey) * rng.uniform(0, 0.8),
        "eye": level["csf"] * rng.uniform(0.7, 1.3),
        "mucosa": rng.uniform(0.3, 1.2) * max(grey, 1),
        "skin": rng.uniform(0.5 * level["muscle"], max(level["muscle"], 0.7 * level["fat"])),
        "bone": rng.uniform(0, 0.3),
    }
    return np.array([level.get(name, 0) for name in MATERIAL], np.float32)


def substances_among(
    materials: np.ndarray, contrast: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The brightness of each substance and shade, and how much it varies, given `draw_levels`."""
    level = dict(zip(MATERIAL, materials.tolist(), strict=True))
    if contrast == "FLAIR":  # Real ones have less contrast than the heads are given.
        level["cortex"] = rng.uniform(1.1, 1.4)
    grey, csf, between = level["cortex"], level["csf"], rng.uniform
    iron = 0.0 if contrast == "T1" else between(0, 1)
    limbic = between(-0.2, 0.15) if contrast != "FLAIR" else between(-0.5, 0.1)
    caudate = between(0, 0.35)
    putamen = caudate + between(0, 0.25) + 0.4 * iron
    # Per shade: how far from the cortex's brightness to that of white matter, and how rough.
    towards_white = {
        "cortex": (0, between(0, 0.2), between(0, 0.1)),
        "cerebellum": (between(-0.2, 0.25), between(0, 0.3), between(0.05, 0.3)),
        "hippocampus": (limbic, between(0, 0.2), between(0.03, 0.2)),
        "amygdala": (limbic + between(-0.1, 0.12), between(0, 0.25), between(0, 0.1)),
        "thalamus": (between(0.15, 0.6), between(0.1, 0.45), between(0.03, 0.15)),
        "caudate": (caudate, between(0, 0.2), between(0, 0.1)),
        "accumbens": (caudate - between(0, 0.2), between(0, 0.1), between(0, 0.1)),
        "putamen": (putamen, between(0, 0.2), between(0, 0.1)),
        "pallidum": (between(0.55, 0.9) + 1.2 * iron, between(0, 0.1), between(0.03, 0.15)),
        "wm": (1, between(-0.25, 0), between(0, 0.12)),
        "cerebellar_wm": (between(0.7, 1.1), between(-0.1, 0), between(0.03, 0.15)),
        "ventral_dc": (between(0.65, 1) + 0.3 * iron, between(0, 0.1), between(0.05, 0.25)),
        "stem": (between(0.6, 1.05), 0, between(0.03, 0.18)),
        "claustrum": (between(0.3, 1), 0, 0.1),
    }
    shade = np.linspace(0, 1, SHADES)
    levels, roughness = np.zeros((2, len(SUBSTANCE), SHADES), np.float32)
    for name, (fraction, slope, rough) in towards_white.items():
        levels[SUBSTANCE[name]] = grey + (1 - grey) * (fraction + slope * shade)
        roughness[SUBSTANCE[name]] = rough * abs(1 - grey)
    for name in ("lateral", "inferior", "third", "fourth"):
        blend = between(0, 0.35) if name == "inferior" else between(0, 0.08)
        levels[SUBSTANCE[f"{name}_ventricle"]] = csf + blend * (grey - csf)
    # Sulcal CSF is mixed with vessels and membranes.
    levels[SUBSTANCE["outer_csf"]] = csf + (grey - csf) * (
        between(0, 0.2) + between(0, 0.3) * shade
    )
    roughness[SUBSTANCE["outer_csf"]] = between(0, 0.25) * abs(grey - csf)
    levels[SUBSTANCE["plexus"]] = grey + (csf - grey) * between(0, 0.9)
    roughness[SUBSTANCE["plexus"]] = 0.2 * abs(grey - csf)
    levels[SUBSTANCE["perivascular"]] = grey + (csf - grey) * between(0, 0.7)
    levels[SUBSTANCE["wm_lesion"]] = level["wm_lesion"]
    levels[SUBSTANCE["rim"]] = 1 + (level["wm_lesion"] - 1) * between(0, 1) ** 2 * shade**2
    roughness[SUBSTANCE["rim"]] = 0.4 * np.abs(levels[SUBSTANCE["rim"]] - 1)
    levels[SUBSTANCE["background"]], roughness[SUBSTANCE["background"]] = (
        level["dura"] * between(0, 1),
        0.15,
    )
    return levels, roughness
