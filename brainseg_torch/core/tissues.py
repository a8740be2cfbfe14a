"""The three tissues, and how they are numbered."""

from torch import Tensor, stack

TISSUES = ("csf", "gm", "wm")
CSF, GM, WM = range(3)  # Rows of a posterior. A label is its row plus one.
SKETCH_CLASSES = ("background", "outer_csf", "ventricle", "cortex", "deep_gm", "wm")
VENTRICLE, CORTEX, DEEP_GM = 2, 3, 4


def merge_sketch(sketch: Tensor) -> Tensor:
    """Background, CSF, GM and WM (4, ...) from maps of `SKETCH_CLASSES` (6, ...)."""
    background, outer_csf, ventricle, cortex, deep_gm, wm = sketch
    return stack([background, outer_csf + ventricle, cortex + deep_gm, wm])
