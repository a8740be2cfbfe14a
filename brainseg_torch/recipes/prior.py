"""Train the prior network on pairs of patches."""

from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import avg_pool3d, logsigmoid, pad, smooth_l1_loss

from brainseg_torch.core.anatomy import PARTS, ROW
from brainseg_torch.core.filters import neighbour_mean
from brainseg_torch.core.pathology import HEALTHY
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.nn.prior_network import CLASSES, Logits
from brainseg_torch.recipes.learner import Learner
from brainseg_torch.recipes.pairs import UNRELATED, Example, Kind, Pairs
from brainseg_torch.simulation.protocol_pairs import ONE_CHANGE

STEPS_PER_EPOCH = 50
NUCLEI = slice(ROW["hippocampus"], ROW["accumbens"] + 1)
SMALL_PARTS = slice(ROW["lateral_ventricle"], ROW["accumbens"] + 1)
NUCLEI_EMPHASIS = 2  # How much more the tissues count around the nuclei.
BLOCK_CELLS = 10  # Volumes are compared in blocks of 20 mm.
OFFSET_GAIN = 10  # The optimiser's steps are too small for log odds.
VOXELS = 0, 2, 3, 4


@dataclass(frozen=True, kw_only=True)
class Round:
    """A round of training.

    Attributes:
        decay_steps: The learning rate decays to reach zero there, which may be after `steps`.
        fresh: Whether the `Learner`'s outputs for pathology start anew.
        context: Whether the `Learner`'s head on the coarse levels learns.
        outline_weight: That of the soft Dice of each kind of pathology.
        volume_weight: That of a pair's disagreement in volume.
        pairs: The `shares` of `Pairs`.
    """

    steps: PositiveInt
    decay_steps: PositiveInt
    learning_rate: PositiveFloat
    context: bool
    outline_weight: PositiveFloat
    pairs: dict[Kind, dict[str, tuple[float, float]]]
    fresh: bool = False
    volume_weight: PositiveFloat = 1.0


def near_nuclei(structures: Tensor) -> Tensor:
    """(B, X, Y, Z) from 0 to 1: in the deep nuclei, and up to 4 mm around them."""
    return (4 * neighbour_mean(neighbour_mean(structures[:, NUCLEI].sum(1)))).clamp_max(1)


def volume_disagreement(errors: Tensor, shared: Tensor) -> Tensor:
    """How far two views' errors (2, K, ...) differ in volume, where both are `shared` (...)."""
    difference = (errors[0] - errors[1]) * shared
    return avg_pool3d(difference, BLOCK_CELLS).abs().sum(0).mean()


def nuclei_disagreement(found: Tensor, true: Tensor) -> Tensor:
    """The same for each nucleus of the structures (2, P, ...), relative to its volume."""
    first, second = (found - true)[:, NUCLEI].sum((2, 3, 4)) / (
        true[0, NUCLEI].sum((1, 2, 3)) + 150
    )
    return smooth_l1_loss(first, second, beta=0.03)


def with_own_outline(labels: Tensor, found: Tensor, is_free: Tensor) -> Tensor:
    """Labels (B, K, ...). An item that `is_free` may find CSF (row 1) in the background (row 0)."""
    outside = labels[:, :2].sum(1)
    csf = labels[:, 1].maximum(outside * found[:, 1] / (found[:, :2].sum(1) + 1e-6))
    csf = labels[:, 1].lerp(csf, is_free.view(-1, *[1] * (csf.ndim - 1)))
    return torch.cat([torch.stack([outside - csf, csf], 1), labels[:, 2:]], 1)


def misses(found: Tensor, true: Tensor, smoothing: float) -> Tensor:
    """One minus the soft Dice of each row of (B, K, ...)."""
    return (found - true).square().sum(VOXELS) / ((found**2 + true**2).sum(VOXELS) + smoothing)


class PriorTraining(pl.LightningModule):
    """Cross-entropy, whose optimum is the expected fraction; soft Dice; and the pair's volumes.

    A pair's errors in volume must be the same. So the volumes agree where the protocol differs, and
    differ by the true amount where the anatomy does. SynthSeg's maps draw the nuclei smaller than
    FreeSurfer, so those are predicted with learned offsets, which the network does not keep.
    """

    def __init__(self, network: Learner, plan: Round) -> None:
        super().__init__()
        self.network, self.plan = network, plan
        nuclei = NUCLEI.stop - NUCLEI.start
        self.structure_offsets = nn.Parameter(torch.zeros(nuclei))
        self.tissue_offsets = nn.Parameter(torch.zeros(CLASSES * nuclei))

    def training_step(self, batch: tuple[Example, str]) -> Tensor:
        pair, kind = batch
        logits, pathology = self.network(pair.inputs)
        logits = self._with_offsets(logits, pair.by_synthseg)
        losses = self._healthy(logits, pair, kind) | self._pathology(pathology, pair)
        self.log_dict(losses, prog_bar=True)
        return torch.stack(list(losses.values())).sum()

    def _healthy(self, logits: Logits, pair: Example, kind: str) -> dict[str, Tensor]:
        log_tissues, log_parts = logits.tissues.log_softmax(1), logits.structures.log_softmax(1)
        found, parts, trust = log_tissues.exp(), log_parts.exp(), pair.trust
        tissues, structures = pair.tissues, pair.structures
        if pair.free_outline.any():
            tissues = with_own_outline(tissues, found.detach(), pair.free_outline)
            structures = with_own_outline(structures, parts.detach(), pair.free_outline)
        counts = trust * (1 + NUCLEI_EMPHASIS * near_nuclei(structures))
        side = pair.sides[:, 0] * logsigmoid(logits.left)
        side = side + pair.sides[:, 1] * logsigmoid(-logits.left)
        small = (each[:, SMALL_PARTS] * trust[:, None] for each in (parts, structures))
        losses = {
            "tissues": -1.5 * ((tissues * log_tissues).sum(1).mean(1) * counts).mean(),
            "structures": -0.7 * ((structures * log_parts).sum(1) * trust).mean(),
            "overlap": 0.6 * misses(next(small), next(small), 30).mean(),
            "side": -0.3 * side.mean(),
        }
        errors, volumes = (found - tissues)[:, 1:].mean(2), dict[str, Tensor]()
        if kind == "protocols" or kind in ONE_CHANGE:
            # Stripping and synthesis change the anatomy in places.
            shared = (pair.structures[0] - pair.structures[1]).abs().sum(0) < 0.1
            volumes["steadiness"] = volume_disagreement(errors, shared.to(errors))
            if kind in ONE_CHANGE:  # The labels' own errors cancel, so this can count for more.
                volumes["steadiness"] = 3 * volumes["steadiness"]
                volumes["nuclei"] = 0.5 * nuclei_disagreement(parts, structures)
        elif kind not in UNRELATED:
            volumes["sensitivity"] = 2 * volume_disagreement(errors, errors.new_ones(()))
            volumes["nuclei"] = 0.5 * nuclei_disagreement(parts, structures)
        return losses | {name: self.plan.volume_weight * loss for name, loss in volumes.items()}

    def _pathology(self, logits: Tensor, pair: Example) -> dict[str, Tensor]:
        log_p = logits.log_softmax(1)
        found, true = log_p[:, HEALTHY + 1 :].exp(), pair.pathology[:, HEALTHY + 1 :]
        return {
            "pathology": -1.5 * (pair.pathology * log_p).sum(1).mean(),
            "outline": self.plan.outline_weight * misses(found, true, 200).sum(),
        }

    def _with_offsets(self, logits: Logits, by_synthseg: Tensor) -> Logits:
        if not by_synthseg.any():
            return logits
        amount = OFFSET_GAIN * by_synthseg[:, None, None, None, None]
        nearby = logits.structures.detach().softmax(1)[:, NUCLEI]
        tissues = torch.einsum("kp,bpxyz->bkxyz", self.tissue_offsets.view(CLASSES, -1), nearby)
        offsets = pad(self.structure_offsets, (NUCLEI.start, len(PARTS) - NUCLEI.stop))
        return logits._replace(
            structures=logits.structures + amount * offsets[:, None, None, None],
            tissues=logits.tissues + (amount * tissues)[:, :, None],
        )

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), self.plan.learning_rate, self.plan.decay_steps)


def train_prior(network: Learner, pairs: Pairs, plan: Round, loop: Loop, name: str) -> None:
    network.context.requires_grad_(plan.context)
    module = PriorTraining(network, plan)
    loop.descend(name, module, plan.steps, STEPS_PER_EPOCH, data=pairs, batch=None, workers=1)
