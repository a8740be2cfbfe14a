"""How each kind of part is called. Any `torch.nn.Module` with the right call can take its place."""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.scan import Estimate, Scan, TissueModel


class Prior(Protocol):
    """Where each class is expected."""

    def __call__(self, scan: Scan, /) -> Tensor:
        """Logits (1 + K, X, Y, Z), background first, at any resolution over the scan's view."""


class LocalWeight(Protocol):
    """The prior's weight relative to the likelihood."""

    def __call__(self, scan: Scan, sample: Scan, /) -> Tensor:
        """One weight (), or a map (X, Y, Z) at any resolution. `sample` is the subsampled scan."""


class Unmixing(Protocol):
    """Partial volume fractions under the prior, in place of the model's `partial_volume`."""

    def __call__(self, scan: Scan, log_bias: Tensor, prior: Tensor, posterior: Tensor, /) -> Tensor:
        """Fractions (K, X, Y, Z), from the prior's probabilities (K, ...) at any resolution."""


class Likelihood(Protocol):
    """The intensity model of each class."""

    def __call__(self, scan: Scan, posterior: Tensor, previous: Any, /) -> TissueModel:
        """One M step under a posterior (K, X, Y, Z). `previous` is the last result, or None."""


class Spatial(Protocol):
    """A spatial prior, such as a Markov random field."""

    def __call__(self, logits: Tensor, scan: Scan, variance: Tensor, /) -> Tensor:
        """The posterior (K, X, Y, Z), zero outside the mask. `variance` (C,) is the noise."""


class BiasModel(Protocol):
    """A model of the smooth bias field."""

    def __call__(self, residual: Tensor, precision: Tensor, spacing_mm: Spacing, /) -> Tensor:
        """A log field (C, X, Y, Z) that fits `residual` where `precision` is high."""


class Method(Protocol):
    """A complete tissue classification method."""

    def __call__(self, scan: Scan, /) -> Estimate: ...


@runtime_checkable
class Local(Protocol):
    """A spatial term or tissue model with a limited reach, which can thus run slab by slab."""

    @property
    def reach_voxels(self) -> int: ...


@runtime_checkable
class Outlining(Protocol):
    """A method whose prior may relabel voxels of the mask as background, if `unlabelled`."""

    unlabelled: bool


def draws_outline(method: object) -> bool:
    return isinstance(method, Outlining) and method.unlabelled
