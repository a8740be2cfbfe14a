"""Random but plausible brightness of every material under each kind of MRI."""

import numpy as np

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
