"""The pieces of a gradient step: a random cube, the model's prediction in it, and the loss."""

from dataclasses import replace
from typing import Any

import torch
from monai.losses import DiceLoss
from torch import Tensor, nn

from brainseg_torch.core.morphology import Box
from brainseg_torch.core.scan import Scan, one_hot
from brainseg_torch.lightning.cohorts.labels import UNKNOWN
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.nn.priors.trees import Trees, softened


def with_linear_decay(optimizer: torch.optim.Optimizer, steps: int) -> dict[str, Any]:
    """For `configure_optimizers`: the rate falls to a twentieth over the steps."""
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, steps)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def random_box(scan: Scan, labels: Tensor, size_mm: float, rng: torch.Generator) -> Box:
    """A cube around a random voxel of the mask that was drawn."""
    inside = (scan.mask & (labels != UNKNOWN)).nonzero()
    centre = inside[torch.randint(len(inside), (), generator=rng)].tolist()
    parts = []
    for middle, size, mm in zip(centre, scan.mask.shape, scan.spacing_mm, strict=True):
        width = min(round(size_mm / mm), size)
        start = min(max(middle - width // 2, 0), size - width)
        parts.append(slice(start, start + width))
    return parts[0], parts[1], parts[2]


def fraction_loss(probabilities: Tensor, truth: Tensor) -> Tensor:
    """Cross-entropy plus soft Dice of (1 + K, X, Y, Z). A voxel counts as its `truth` sums."""
    weight = truth.sum(0)
    entropy = -(truth * (probabilities + 1e-4).log()).sum() / weight.sum().clamp_min(1)
    overlap = DiceLoss(include_background=False, smooth_nr=20, smooth_dr=20)
    return entropy + overlap((probabilities * weight)[None], truth[None])


def segmentation_loss(probabilities: Tensor, labels: Tensor, mask: Tensor) -> Tensor:
    """`fraction_loss` against labels (X, Y, Z), where the mask holds and they were drawn."""
    return fraction_loss(
        probabilities, one_hot(labels, len(probabilities)).to(probabilities) * mask
    )


def unrolled(method: Any, scan: Scan, logits: Tensor) -> Tensor:
    """A method's probabilities (1 + K, X, Y, Z) under a prior's logits on the scan's grid."""
    joint = logits.softmax(0)
    if not isinstance(method, ExpectationMaximisation):
        return joint
    # The hard choice of the background has no gradient, so its probability stands in for it.
    posterior = method.fit_with_prior(scan, logits, unlabelled=False).posterior
    background = joint[:1] * method.unlabelled
    return torch.cat([background, (1 - background) * posterior])


def prior_of(method: nn.Module) -> nn.Module | None:
    return dict(method.named_children()).get("prior")


def predict_box(
    method: nn.Module, part: nn.Module, whole: Scan, box: Box, temperature: float
) -> Tensor:
    """The probabilities (1 + K, ...) in a box, from the method or from a `part` that is a prior."""
    patch, prior = whole.crop(box), prior_of(method) if part is method else part
    if prior is None:
        return nn.functional.pad(method(patch).posterior, (0,) * 6 + (1, 0))
    # Their features reach beyond the cube.
    if any(isinstance(each, Trees) for each in prior.modules()):
        mask = torch.zeros_like(whole.mask)
        mask[box] = patch.mask
        with softened(prior, temperature):
            joint = whole.on_grid(prior(replace(whole, mask=mask)).softmax(0))[(..., *box)]
    else:
        joint = patch.on_grid(prior(patch).softmax(0))
    return unrolled(method, patch, (joint + 1e-8).log()) if part is method else joint
