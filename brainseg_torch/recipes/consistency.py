"""Consistency training: the prior network gives one answer for two protocols of one head."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool3d, pad

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.preprocess.prior_network import CLASSES, Logits, PriorNetwork
from brainseg_torch.recipes.prior import (
    NUCLEI,
    SIDE_MM,
    STEPS_PER_EPOCH,
    Patches,
    PriorTraining,
    Source,
    Stage,
    as_example,
    near_nuclei,
)
from brainseg_torch.simulation.protocol_pairs import BestViews, WorseViews

BLOCK_CELLS = 10  # Volumes are compared in blocks of 20 mm.
VOLUME_WEIGHT = 1.0
OFFSET_GAIN = 10  # The optimiser's steps are too small for log odds.


class Pairs(Patches):
    """One patch in its head's T1 and under a worse protocol, and flags about its labels."""

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        stage, seed = self.stage, 2 * (self.seed * 10**7 + index)
        best = BestViews(
            seed, flattened=stage.flattened, dura=stage.dura, low_contrast=stage.low_contrast
        )
        worse = WorseViews(
            seed + 1,
            atrophied=stage.atrophied,
            flattened=stage.flattened,
            extreme=stage.extreme,
            dilated=stage.dilated,
            fading=stage.fading,
            dura=stage.dura,
            low_contrast=stage.low_contrast,
            recontrasted=stage.recontrasted,
            shaded=stage.shaded,
        )
        sources, deep = self.choice(index)
        source = sources[int(worse.rng.integers(len(sources)))]
        head, scan = source.head, source.scan
        phantom = source.labelled_by == "synthseg" and worse.rng.random() < stage.phantoms
        pose = worse.pose(head, source.landmarks, SIDE_MM, deep=deep, scan=scan)
        views = (
            best.view(head, pose, scan=None if scan is None else 0, phantom=phantom),
            worse.view(head, pose, scan=scan, phantom=phantom),
        )
        flags = [source.labelled_by == name for name in ("synthseg", "model")]
        flags.append(stage.free_outline and bool(scan))
        examples = map(torch.stack, zip(*map(as_example, views), strict=True))
        return *examples, torch.tensor(flags).float()


def volume_disagreement(errors: Tensor, shared: Tensor) -> Tensor:
    """How far two views' errors (2, K, ...) differ in volume, where both are `shared` (...)."""
    difference = (errors[0] - errors[1]) * shared
    return avg_pool3d(difference, BLOCK_CELLS).abs().sum(0).mean()


def with_own_outline(labels: Tensor, found: Tensor) -> Tensor:
    """Both views' labels (2, K, ...). The second may find CSF (row 1) in the background (row 0)."""
    labels, outside = labels.clone(), labels[1, :2].sum(0)
    csf = labels[1, 1].maximum(outside * found[1, 1] / (found[1, :2].sum(0) + 1e-6))
    labels[1, 0], labels[1, 1] = outside - csf, csf
    return labels


class ConsistencyTraining(PriorTraining):
    """The losses of `PriorTraining`, and the disagreement between a pair's tissue volumes.

    Only FreeSurfer's labels, as they are or fused, decide the borders of the deep nuclei.
    SynthSeg's maps draw them smaller, so those are predicted with learned offsets, which the
    network does not keep. A model's own labels would only confirm its bias, so there the best
    view's prediction is the target.
    """

    def __init__(self, network: PriorNetwork, stage: Stage) -> None:
        super().__init__(network, stage)
        nuclei = NUCLEI.stop - NUCLEI.start
        self.structure_offsets = nn.Parameter(torch.zeros(nuclei))
        self.tissue_offsets = nn.Parameter(torch.zeros(CLASSES * nuclei))

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        inputs, fractions, structures, sides, (by_synthseg, by_model, free_outline) = batch
        logits = self.network.logits(inputs, fast=True)
        if by_synthseg:
            logits = self._with_offsets(logits, OFFSET_GAIN * by_synthseg)
        found, found_structures = logits.tissues.softmax(1), logits.structures.softmax(1)
        # Where the views have the same anatomy: stripping and lesions change it.
        shared = ((structures[0] - structures[1]).abs().sum(0) < 0.1).to(inputs)
        if by_model:
            own = near_nuclei(structures[:1])[0] * shared
            fractions = fractions.lerp(found[:1].detach(), own)
            structures = structures.lerp(found_structures[:1].detach(), own)
        if free_outline:
            fractions = with_own_outline(fractions, found.detach())
            structures = with_own_outline(structures, found_structures.detach())
        losses = self.losses(logits, fractions, structures, sides)
        errors = (found - fractions)[:, 1:].mean(2)
        losses["volumes"] = VOLUME_WEIGHT * volume_disagreement(errors, shared)
        self.log_dict(losses, prog_bar=True)
        return torch.stack(list(losses.values())).sum()

    def _with_offsets(self, logits: Logits, amount: Tensor) -> Logits:
        nearby = logits.structures.detach().softmax(1)[:, NUCLEI]
        tissues = torch.einsum("kp,bpxyz->bkxyz", self.tissue_offsets.view(CLASSES, -1), nearby)
        offsets = pad(self.structure_offsets, (NUCLEI.start, len(PARTS) - NUCLEI.stop))
        return Logits(
            logits.structures + amount * offsets[:, None, None, None],
            logits.left,
            logits.tissues + amount * tissues[:, :, None],
        )


def train_consistency(
    network: PriorNetwork,
    groups: Mapping[str, Sequence[Source]],
    stage: Stage,
    loop: Loop,
    name: str,
    seed: int,
) -> None:
    module, data = ConsistencyTraining(network, stage), Pairs(groups, stage, seed)
    loop.descend(name, module, stage.steps, STEPS_PER_EPOCH, data=data, batch=None, workers=1)
