"""The three tissues and the sketch's six classes: how they are numbered, and what they imply."""

from torch import Tensor, stack

TISSUES = ("csf", "gm", "wm")
CSF, GM, WM = range(3)  # Rows of a posterior. A label is its row plus one.
SKETCH_CLASSES = ("background", "outer_csf", "ventricle", "cortex", "deep_gm", "wm")
BACKGROUND, OUTER_CSF, VENTRICLE, CORTEX, DEEP_GM, SKETCH_WM = range(6)
FOREGROUND = slice(BACKGROUND + 1, None)  # Of a sketch, an atlas or a prior's logits.

# Intensities are in units of the brain's mean.
DARKEST, BRIGHTEST = 0.02, 4.0


def merge_sketch(sketch: Tensor) -> Tensor:
    """Background, CSF, GM and WM (4, ...) from maps of `SKETCH_CLASSES` (6, ...)."""
    background, outer_csf, ventricle, cortex, deep_gm, wm = sketch
    return stack([background, outer_csf + ventricle, cortex + deep_gm, wm])


def sketch_tissues(sketch: Tensor) -> Tensor:
    """CSF, GM and WM (3, ...) from a sketch."""
    return merge_sketch(sketch)[FOREGROUND]


def deep_share(sketch: Tensor) -> Tensor:
    """How much of the grey matter that a sketch expects is deep grey. It fades with the grey."""
    return sketch[DEEP_GM] / (sketch[DEEP_GM] + sketch[CORTEX] + 0.1)
