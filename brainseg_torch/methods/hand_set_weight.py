"""The prior's weight in models and configs from before it was learned. Nothing new uses it."""

import inspect
from collections.abc import Mapping
from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.scan import Scan
from brainseg_torch.nn.likelihoods.mixels import deep_grey_contrast
from brainseg_torch.nn.likelihoods.noise import tissue_contrast

LEAST_WEIGHT = 0.05
FINE_MM, COARSE_MM = 1.4, 2.0  # `pale_weight` fades as a voxel's shortest side grows between these.


class HandSetWeight(nn.Module):
    """The prior's weight as a rule on contrast. Its arguments are settings of the enclosing EM.

    With `prior_contrast`, the weight is 1 when the closest two tissues lie that many standard
    deviations apart. It falls with more contrast, and rises with less, up to `max_prior_weight`.
    Where deep grey matter is closer to WM in intensity than cortex is, `pale_weight` is added, and
    in the nuclei `nuclei_weight` too.
    """

    def __init__(
        self,
        *,
        prior_contrast: PositiveFloat | None = None,
        max_prior_weight: PositiveFloat = 1.25,
        pale_weight: NonNegativeFloat = 0.0,
        nuclei_weight: NonNegativeFloat = 0.0,
    ) -> None:
        super().__init__()
        self.prior_contrast, self.max_prior_weight = prior_contrast, max_prior_weight
        self.pale_weight, self.nuclei_weight = pale_weight, nuclei_weight

    def forward(self, scan: Scan, sample: Scan) -> Tensor:
        weight = scan.image.new_ones(())
        if self.prior_contrast is not None:
            weight = (self.prior_contrast / tissue_contrast(sample)) ** 4
            weight = weight.clamp(LEAST_WEIGHT, self.max_prior_weight)
        if scan.nuclei is None:
            return weight
        fineness = min(max((COARSE_MM - min(scan.spacing_mm)) / (COARSE_MM - FINE_MM), 0), 1)
        added = fineness * self.pale_weight + self.nuclei_weight * scan.nuclei
        return weight + deep_grey_contrast(scan.tissues) * added


HAND_SET = {name: p.default for name, p in inspect.signature(HandSetWeight).parameters.items()}
# The settings that stored models predate, by their part's type. The whole model has no type.
LATER_DEFAULTS: dict[str | None, dict[str, Any]] = {
    None: {"pathology": None},
    "em": {"unmixing": None},
    "prior_network": {"widths": [32, 32, 48, 80], "pathology": False},
}


def hand_set_among(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in HAND_SET if name in settings}


def _without_unused(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without those of `LATER_DEFAULTS` that are at their default."""
    unused = LATER_DEFAULTS.get(settings.get("type"), {})
    return {
        name: _without_unused(value) if isinstance(value, Mapping) and "type" in value else value
        for name, value in settings.items()
        if name not in unused or value != unused[name]
    }


def as_released(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A model's complete settings. Without a prior network, exactly as earlier releases wrote them.

    Results are told apart by their settings, so a study that keeps its model must keep those too.
    """
    written = _without_unused(settings)
    if written.get("prior_network") is not None:
        return written
    written.pop("prior_network", None)
    for name in ("initial_fit", "method"):
        if written[name].get("type") == "em" and written[name].get("local_weight") is None:
            written[name] = HAND_SET | written[name]
            written[name].pop("local_weight", None)
    return written
