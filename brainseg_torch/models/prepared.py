"""What the steps of a model hand on: a scan that is ready for a method, and its segmentation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from brainseg_torch.core.anatomy import as_tissue_prior, nuclei_weight
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.pathology import Pathology
from brainseg_torch.preprocess.prediction import with_sides
from brainseg_torch.preprocess.prior_network import Prediction
from brainseg_torch.preprocess.sides import is_lopsided

MISPLACED_FIT, PLACED_FIT = 0.5, 0.7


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
        removed_bias: (C, ...) a log bias field that the scan's image has already been divided by.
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
    removed_bias: Tensor | None = None
    matches: Sequence[str] = ()
    pathology: Pathology | None = None

    def with_prior(self, anatomy: Tensor) -> "Prepared":
        """With these structure probabilities, and the tissue prior that they sum to."""
        if self.scan.prior_fractions is not None:
            scan = replace(self.scan, tissue_prior=as_tissue_prior(anatomy), anatomy=anatomy)
            return replace(self, scan=scan, replaced_prior=self.initial_prior, anatomy=anatomy)
        # The first bundled model's structure network takes atlas coordinates as input, so a poor
        # registration misleads it. And where a hemisphere is missing, it would predict one in the
        # CSF.
        trust = ((self.alignment.fit - MISPLACED_FIT) / (PLACED_FIT - MISPLACED_FIT)).clamp(0, 1)
        trust = trust * (not is_lopsided(self.scan))
        tissue_prior = self.initial_prior.lerp(as_tissue_prior(anatomy), trust)
        scan = replace(self.scan, tissue_prior=tissue_prior, nuclei=trust * nuclei_weight(anatomy))
        return replace(self, scan=scan, replaced_prior=self.initial_prior, anatomy=anatomy)

    def with_prediction(self, prediction: Prediction) -> "Prepared":
        """With the prior network's prediction over the scan's view."""
        anatomy = with_sides(prediction.anatomy, self.alignment.matrix)
        scan = replace(self.scan, prior_fractions=prediction.fractions.data, anatomy=anatomy)
        return replace(self, scan=scan, anatomy=anatomy)

    @property
    def initial_prior(self) -> Tensor:
        return self.scan.tissue_prior if self.replaced_prior is None else self.replaced_prior


@dataclass(frozen=True)
class Segmentation:
    """A method's estimate with its partial-volume `fractions` (K, X, Y, Z), in the brain's box."""

    prepared: Prepared
    estimate: Estimate
    fractions: Tensor

    @property
    def log_bias(self) -> Tensor:
        """The whole log bias field (C, ...), including any part that was removed beforehand."""
        field, removed = self.estimate.log_bias, self.prepared.removed_bias
        return field if removed is None else field + resize(removed, field.shape[1:])
