"""What the steps of a model hand on: a scan that is ready for a method, and its segmentation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from brainseg_torch.core.anatomy import as_tissue_prior
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import Box, dilate
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.core.tissues import BACKGROUND
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.pathology import Pathology
from brainseg_torch.preprocess.prediction import with_sides
from brainseg_torch.preprocess.prior_network import Prediction


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready for a method, with where it came from.

    Attributes:
        scan: The brain's box.
        box: Where that lies in the first channel's grid.
        brain: (X, Y, Z) the brain's mask within the box, lesion included.
        lesion: (X, Y, Z) the lesion within the box, with the pathology that hides the tissue.
        alignment: The atlas's registration to the scan.
        others: Each further channel's world-to-world rigid transform (4, 4).
        coverage: The fraction of the brain that each further channel covers.
        replaced_prior: The tissue prior that the scan had before `with_prior` replaced it.
        anatomy: (P + 1, ...) the structures and the left side, on the tissue prior's grid.
        extracted: (X, Y, Z) the mask before it was widened for a prior that draws its own outline.
        matches: Whether each further channel shows the same head as the first.
        pathology: What was found, if anything.
    """

    scan: Scan
    box: Box
    brain: Tensor
    lesion: Tensor
    alignment: Alignment
    others: list[Tensor]
    coverage: list[float]
    replaced_prior: Tensor | None = None
    anatomy: Tensor | None = None
    extracted: Tensor | None = None
    matches: Sequence[str] = ()
    pathology: Pathology | None = None
    anatomy_is_fractions: ClassVar[bool] = True

    def with_prior(self, anatomy: Tensor) -> "Prepared":
        """With these structure probabilities, and the tissue prior that they sum to."""
        scan = replace(self.scan, tissue_prior=as_tissue_prior(anatomy), anatomy=anatomy)
        return replace(self, scan=scan, replaced_prior=self.initial_prior, anatomy=anatomy)

    def as_extracted(self) -> "Prepared":
        """Within the mask that the prior network drew."""
        if self.extracted is None:
            return self
        scan = replace(self.scan, mask=self.scan.mask & self.extracted)
        return replace(self, scan=scan, brain=self.extracted, extracted=None)

    def with_prediction(self, prediction: Prediction) -> "Prepared":
        """With the prior network's prediction over the scan's view."""
        anatomy = with_sides(prediction.anatomy, self.alignment.matrix)
        scan = replace(self.scan, prior_fractions=prediction.fractions.data, anatomy=anatomy)
        return replace(self, scan=scan, anatomy=anatomy)

    @property
    def initial_prior(self) -> Tensor:
        return self.scan.tissue_prior if self.replaced_prior is None else self.replaced_prior

    def whole_log_bias(self, fitted: Tensor) -> Tensor:
        """The field (C, ...) of the file's image, given one that was fitted to `scan.image`."""
        return fitted

    def expected_voxels(self) -> Tensor:
        """How many voxels the tissue prior, which follows the skull, expects inside it."""
        prior = self.initial_prior
        near = dilate(resize(self.brain.to(prior), prior.shape[1:]) > 0.5, 2)
        return ((1 - prior[BACKGROUND]) * near).mean() * self.brain.numel()

    def intracranial_voxels(self) -> Tensor:
        """The mask holds more CSF than the network expects, unless it is a user's tight one."""
        return self.expected_voxels().maximum(self.brain.sum())


@dataclass(frozen=True)
class Segmentation:
    """A method's estimate with its partial-volume `fractions` (K, X, Y, Z), in the brain's box."""

    prepared: Prepared
    estimate: Estimate
    fractions: Tensor

    @property
    def log_bias(self) -> Tensor:
        """The log bias field (C, ...)."""
        return self.prepared.whole_log_bias(self.estimate.log_bias)
