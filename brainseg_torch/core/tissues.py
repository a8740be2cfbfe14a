"""The three tissues and the tissue prior's six classes: their numbers, and conversions."""

from torch import Tensor, stack

TISSUES = ("csf", "gm", "wm")
CSF, GM, WM = range(3)  # Rows of a posterior. A label is its row plus one.
PRIOR_CLASSES = ("background", "outer_csf", "ventricle", "cortex", "deep_gm", "wm")
BACKGROUND, OUTER_CSF, VENTRICLE, CORTEX, DEEP_GM, PRIOR_WM = range(6)
FOREGROUND = slice(BACKGROUND + 1, None)  # Of a tissue prior, an atlas or a prior's logits.

# Intensities are in units of the brain's mean.
DARKEST, BRIGHTEST = 0.02, 4.0


def merge_prior_classes(tissue_prior: Tensor) -> Tensor:
    """Background, CSF, GM and WM (4, ...) from maps of `PRIOR_CLASSES` (6, ...)."""
    background, outer_csf, ventricle, cortex, deep_gm, wm = tissue_prior
    return stack([background, outer_csf + ventricle, cortex + deep_gm, wm])


def prior_tissues(tissue_prior: Tensor) -> Tensor:
    """CSF, GM and WM (3, ...) from a tissue prior."""
    return merge_prior_classes(tissue_prior)[FOREGROUND]


def deep_gm_fraction(tissue_prior: Tensor) -> Tensor:
    """The fraction of the prior's GM that is deep grey matter.

    It tends to 0 where GM is unlikely.
    """
    return tissue_prior[DEEP_GM] / (tissue_prior[DEEP_GM] + tissue_prior[CORTEX] + 0.1)
