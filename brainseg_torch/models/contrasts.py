"""Tell whether a scan's channels come in the order that a model was trained on."""

from collections.abc import Sequence

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import resize
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import CORTEX, PRIOR_WM, VENTRICLE

# By whether CSF is brighter than GM, and whether WM is.
NAMES = {(False, True): "T1", (True, False): "T2 or PD", (False, False): "FLAIR"}


def contrasts_of(scan: Scan) -> list[str]:
    """What each channel looks like, where the tissue prior is sure of the ventricles, GM and WM."""
    prior = scan.tissue_prior
    sure = prior[[VENTRICLE, CORTEX, PRIOR_WM]].flatten(1).clamp_min(1e-3) ** 4
    levels = resize(scan.image, prior.shape[1:]).flatten(1) @ sure.T / sure.sum(1)
    return [NAMES.get((csf > gm, wm > gm), "other") for csf, gm, wm in levels.tolist()]


def check_order(found: Sequence[str], trained: Sequence[str]) -> None:
    if list(found) != list(trained) and sorted(found) == sorted(trained):
        raise InputError(
            f"has its channels in the wrong order. They look like {', then '.join(found)}, and the "
            f"model takes {', then '.join(trained)}."
        )
