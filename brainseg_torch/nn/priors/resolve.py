"""From any prior's logits to the voxels to label and their class probabilities."""

from torch import Tensor

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import BACKGROUND, FOREGROUND


def resolve_prior(scan: Scan, logits: Tensor | None, *, unlabelled: bool) -> tuple[Tensor, Tensor]:
    """Probabilities (K, ...) at the prior's resolution, and the mask that is left.

    `logits` is (1 + K, ...) at any resolution with the background first, or None for no prior.
    """
    classes = len(scan.atlas) - 1
    if logits is None:
        return scan.image.new_full((classes, 1, 1, 1), 1 / classes), scan.mask
    if logits.ndim != 4 or len(logits) != 1 + classes:
        raise SettingsError(
            f"The prior returned the shape {tuple(logits.shape)}. It must be "
            f"({1 + classes}, X, Y, Z): the background, then each class."
        )
    mask = scan.mask
    if unlabelled:
        joint = scan.on_grid(logits.softmax(0))
        mask = mask & (joint[BACKGROUND] < joint[FOREGROUND].amax(0))
    return logits[FOREGROUND].softmax(0), mask
