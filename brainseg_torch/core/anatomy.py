"""The brain's structures: FreeSurfer's names and numbers for them, and what they are made of."""

from typing import NamedTuple

import torch
from torch import Tensor

from brainseg_torch.core.tissues import PRIOR_CLASSES


class Part(NamedTuple):
    """A structure. One on the midline has one number, and any other a left and a right one."""

    name: str
    tissue_prior: str
    numbers: tuple[int, ...]
    colour: tuple[int, int, int]


PARTS = {
    "background": Part("Unknown", "background", (0,), (0, 0, 0)),
    "outer_csf": Part("CSF", "outer_csf", (24,), (60, 60, 60)),
    "lateral_ventricle": Part("Lateral-Ventricle", "ventricle", (4, 43), (120, 18, 134)),
    "inferior_ventricle": Part("Inf-Lat-Vent", "ventricle", (5, 44), (196, 58, 250)),
    "third_ventricle": Part("3rd-Ventricle", "ventricle", (14,), (204, 182, 142)),
    "fourth_ventricle": Part("4th-Ventricle", "ventricle", (15,), (42, 204, 164)),
    "cortex": Part("Cerebral-Cortex", "cortex", (3, 42), (205, 62, 78)),
    "cerebellum": Part("Cerebellum-Cortex", "cortex", (8, 47), (230, 148, 34)),
    "hippocampus": Part("Hippocampus", "cortex", (17, 53), (220, 216, 20)),
    "amygdala": Part("Amygdala", "cortex", (18, 54), (103, 255, 255)),
    "thalamus": Part("Thalamus", "deep_gm", (10, 49), (0, 118, 14)),
    "caudate": Part("Caudate", "deep_gm", (11, 50), (122, 186, 220)),
    "putamen": Part("Putamen", "deep_gm", (12, 51), (236, 13, 176)),
    "pallidum": Part("Pallidum", "deep_gm", (13, 52), (12, 48, 255)),
    "accumbens": Part("Accumbens-area", "deep_gm", (26, 58), (255, 165, 0)),
    "wm": Part("Cerebral-White-Matter", "wm", (2, 41), (245, 245, 245)),
    "cerebellar_wm": Part("Cerebellum-White-Matter", "wm", (7, 46), (220, 248, 164)),
    "ventral_dc": Part("VentralDC", "wm", (28, 60), (165, 42, 42)),
    "stem": Part("Brain-Stem", "wm", (16,), (119, 159, 176)),
}
ROW = {key: row for row, key in enumerate(PARTS)}
# An anatomy is a probability map for each of `PARTS`, and then this row: the probability that a
# voxel is in the left hemisphere.
LEFT = len(PARTS)


def rows_of(*classes: str) -> slice:
    """The rows of the structures that make up some consecutive `PRIOR_CLASSES`."""
    rows = [row for row, part in enumerate(PARTS.values()) if part.tissue_prior in classes]
    return slice(rows[0], rows[-1] + 1)


def as_tissue_prior(anatomy: Tensor) -> Tensor:
    """Sum the probabilities of the parts (P, ...) into `PRIOR_CLASSES`."""
    return torch.stack([anatomy[rows_of(name)].sum(0) for name in PRIOR_CLASSES])
