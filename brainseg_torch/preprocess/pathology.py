"""From the prior network's logits of pathology to outlined findings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from brainseg_torch.core.filters import gaussian_blur, pick, resize
from brainseg_torch.core.morphology import components, dilate
from brainseg_torch.core.pathology import CAVITY, HEALTHY, LESION
from brainseg_torch.core.volume import Volume

MOST_FINDINGS = 255
OUTLINE_MM = 2.0  # How sure an outline is.
LESION_EMPHASIS = 1.5  # Training weighs a lesion so much more, which would widen its outline.


@dataclass(frozen=True)
class Pathology:
    """Findings, largest first: their `numbers` (X, Y, Z) from 1, and rows of `PATHOLOGIES`."""

    numbers: Tensor
    kinds: Sequence[int]

    def hiding(self) -> Tensor:
        """(X, Y, Z) where the tissue is unknown. That is all but the cavities, which are CSF."""
        hides = torch.tensor([False, *(kind != CAVITY for kind in self.kinds)])
        return hides.to(self.numbers.device)[self.numbers.int()]

    def emptied(self, fractions: Volume) -> Volume:
        """The prior's `fractions` (4, ...), with pure CSF well inside each cavity."""
        if CAVITY not in self.kinds:
            return fractions
        cavity = resize(((self.numbers > 0) & ~self.hiding()).to(fractions.data), fractions.shape)
        inside = gaussian_blur(cavity, [OUTLINE_MM / mm for mm in fractions.spacing_mm])
        csf = fractions.data.new_tensor([0, 1, 0, 0])[:, None, None, None]
        return fractions.with_data(fractions.data.lerp(csf, (4 * inside - 2.4).clamp(0, 1)))


class PathologyFinder(nn.Module):
    """A finding is a connected region that is more likely abnormal than healthy.

    It must have a core of `smallest_ml`, in which the probability is over `core_probability`. A
    lesion that is mostly CSF is a cavity.
    """

    def __init__(
        self,
        *,
        core_probability: Annotated[float, Field(ge=0.5, lt=1)] = 0.8,
        smallest_ml: PositiveFloat = 2.0,
    ) -> None:
        super().__init__()
        self.core_probability, self.smallest_ml = core_probability, smallest_ml

    def forward(
        self, logits: Volume, csf: Tensor, brain: Tensor, drawn: Tensor
    ) -> Pathology | None:
        """From logits and the prior's `csf` at 2 mm, onto the `brain`'s grid. None if healthy.

        A finding that touches the lesion which the user has `drawn` is left to that outline.
        """
        unweighted = logits.data.detach().clone()
        unweighted[LESION] -= math.log(LESION_EMPHASIS)
        probabilities = unweighted.softmax(0)
        abnormal = (1 - probabilities[HEALTHY]) * pick(brain, logits.shape)
        is_core = abnormal > self.core_probability
        fewest = 1000 * self.smallest_ml / math.prod(logits.spacing_mm)
        if is_core.sum() < fewest:
            return None
        pieces = components(abnormal > 0.5)
        cores = pieces[is_core].bincount(minlength=int(pieces.max()) + 1)
        cores[pieces[dilate(resize(drawn.to(abnormal), logits.shape) > 0)]] = 0
        kept = (cores >= fewest).nonzero()[:, 0].tolist()
        kept.sort(key=lambda piece: -int((pieces == piece).sum()))
        numbers, kinds = torch.zeros_like(brain, dtype=torch.uint8), []
        for number, piece in enumerate(kept[:MOST_FINDINGS], 1):
            inside = pieces == piece
            outline = resize(abnormal * dilate(inside), brain.shape) > 0.5
            numbers.masked_fill_(outline & brain & ~drawn & (numbers == 0), number)
            kind = HEALTHY + 1 + int(probabilities[HEALTHY + 1 :, inside].sum(1).argmax())
            kinds.append(CAVITY if kind == LESION and csf[inside].mean() > 0.5 else kind)
        return Pathology(numbers, kinds) if kinds else None
