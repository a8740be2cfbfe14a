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
    """How far the prior is trusted."""

    def __call__(self, scan: Scan, sample: Scan, /) -> Tensor:
        """One weight (), or a map (X, Y, Z) at any resolution. `sample` is part of the voxels."""


@runtime_checkable
class Blending(Protocol):
    """A `LocalWeight` for a prior that predicts fractions, and so has a say in the result's."""

    def blend_weight(self, weight: Tensor, /) -> Tensor: ...


class Likelihood(Protocol):
    """What each class looks like."""

    def __call__(self, scan: Scan, posterior: Tensor, previous: Any, /) -> TissueModel:
        """One M step under a posterior (K, X, Y, Z). `previous` is the last result, or None."""


class Spatial(Protocol):
    """What neighbours tell each other."""

    def __call__(self, logits: Tensor, scan: Scan, variance: Tensor, /) -> Tensor:
        """The posterior (K, X, Y, Z), zero outside the mask. `variance` (C,) is the noise."""


class BiasModel(Protocol):
    """Which fields are smooth."""

    def __call__(self, residual: Tensor, precision: Tensor, spacing_mm: Spacing, /) -> Tensor:
        """A log field (C, X, Y, Z) that fits `residual` where `precision` is high."""


class Method(Protocol):
    """A whole way to classify tissue."""

    def __call__(self, scan: Scan, /) -> Estimate: ...


@runtime_checkable
class Local(Protocol):
    """A spatial term or tissue model that sees only so far, and can thus run slab by slab."""

    @property
    def reach_voxels(self) -> int: ...


@runtime_checkable
class Outlining(Protocol):
    """A method whose prior, if `unlabelled` is true, gives voxels of the mask to the background."""

    unlabelled: bool


def draws_outline(method: object) -> bool:
    return isinstance(method, Outlining) and method.unlabelled
