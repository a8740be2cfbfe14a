"""Learn a lab's structures: average its label maps in MNI space, then train the network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import Tensor
from torch.utils.data import Dataset

from brainseg_torch.core.filters import gaussian_blur, pick, resize
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.cohorts.labels import UNKNOWN
from brainseg_torch.lightning.gradients.muon import scheduled_muon
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.mni.measure import SpatialNormalisation
from brainseg_torch.measures.mni.template import in_brain_box
from brainseg_torch.measures.structures.protocol import atlas_voxels, candidates_on, fine_inputs
from brainseg_torch.nn.protocol import ATLAS_SHAPE, CANDIDATES, SIDE_ROW, LabProtocol
from brainseg_torch.simulation.draws import Draws

SIDE_VOXELS, BATCH, STEPS_PER_EPOCH = 32, 3, 50
CENTRES = 4096
ATLAS_BLUR_VOXELS = 0.8


def _save(tensors: dict[str, Tensor], path: Path) -> None:
    replace_file(
        path, safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
    )


def save_example(head: Head, labels: Tensor, space: SpatialNormalisation, path: Path) -> None:
    """Store the network's inputs with `labels` on the scan's grid and in MNI space."""
    warp, inputs = space.register(head)[0], fine_inputs(head)
    boxed = head.corrected.with_data(labels[head.segmentation.prepared.box][None].to(inputs.data))
    fine = in_brain_box(inputs.data.new_empty(0, *(2 * size for size in ATLAS_SHAPE)))
    tensors = {
        "inputs": inputs.data.half(),
        "anatomy": head.anatomy,
        "index": atlas_voxels(inputs, warp),
        "labels": pick(boxed.data[0], inputs.shape).short(),
        "standard": boxed.sample(warp.to_moving(fine), mode="nearest", pad="zeros")[0].short(),
    }
    _save(tensors, path)


def _counts(path: Path, classes: int) -> Tensor:
    """For each atlas voxel, how many of its eight subvoxels each class has (classes, ...)."""
    with safetensors.safe_open(path, "pt") as file:
        labels = file.get_tensor("standard")
    x, y, z = ATLAS_SHAPE
    eighths = labels.view(x, 2, y, 2, z, 2).permute(1, 3, 5, 0, 2, 4).flatten(0, 2).long()
    counts = torch.zeros(classes, x, y, z, dtype=torch.int16)
    return counts.scatter_add_(0, eighths.clamp_min(0), (eighths != UNKNOWN).short())


def find_mirror_images(counts: Tensor) -> Tensor:
    """For each class, its counterpart in the other hemisphere, which may be itself."""
    coarse = resize(counts.float(), [size // 3 for size in counts.shape[1:]])
    coarse = coarse / coarse.flatten(1).norm(dim=1).clamp_min(1e-6)[:, None, None, None]
    best, own = (
        (coarse.flatten(1) @ coarse.flip(1).flatten(1).T).argmax(1),
        torch.arange(len(counts)),
    )
    return best.where(best[best] == own, own)


def _atlas(counts: Tensor, mirror: Tensor) -> tuple[Tensor, Tensor]:
    """Each voxel's commonest classes and their probabilities, with the mirror image counted too."""
    both = gaussian_blur(counts + 0.7 * counts[mirror].flip(1), (ATLAS_BLUR_VOXELS,) * 3)
    both[0] += 1e-6  # Where no scan was drawn.
    top = both.movedim(0, 3).topk(min(CANDIDATES, len(both)))
    padding = (0, CANDIDATES - top.values.shape[3])
    chances = (255 * top.values / top.values.sum(3, keepdim=True)).ceil().clamp(0, 255)
    classes, chances = (torch.nn.functional.pad(t.byte(), padding) for t in (top.indices, chances))
    return classes.movedim(3, 0).contiguous(), chances.movedim(3, 0).contiguous()


def _centres(labels: Tensor) -> Tensor:
    """Patch centres (CENTRES, 3), with small classes oversampled."""
    voxels = (labels > 0).nonzero()
    classes = labels[*voxels.T].long()
    chance = (classes.bincount()[classes] + 500.0).double().pow(-1).cumsum(0)
    return voxels[torch.searchsorted(chance, (torch.arange(CENTRES) + 0.5) / CENTRES * chance[-1])]


def build_atlas(protocol: LabProtocol, paths: Sequence[Path]) -> tuple[list[Path], Tensor]:
    """Build the protocol's atlas, and give each example a leave-one-out version of it.

    An atlas that included the example's own labels would be trusted too much.

    Returns the examples' new files, and each class's counterpart in the other hemisphere.
    """
    count = len(protocol.twin)
    counts = _counts(paths[0], count)
    for path in paths[1:]:
        counts += _counts(path, count)
    mirror, own = find_mirror_images(counts), torch.arange(count)
    left, right = (half.sum((1, 2, 3)) for half in counts.chunk(2, 1))
    protocol.twin.copy_(mirror.minimum(own))
    protocol.side.copy_((left - right).sign() * (mirror != own))
    for buffer, values in zip(
        (protocol.classes, protocol.chances), _atlas(counts, mirror), strict=True
    ):
        buffer.copy_(values)
    for path in paths:
        if not (ready := path.with_suffix(".ready")).exists():
            stored = safetensors.torch.load_file(path)
            mine = _counts(path, count)
            others = counts - mine if len(paths) > 1 else counts
            found = candidates_on(*_atlas(others, mirror), stored["index"], stored["inputs"][1] > 0)
            # A class that this scan lacks was not drawn, so it may be anywhere that it is offered.
            is_lacked = (mine.sum((1, 2, 3)) == 0)[found[0].long()] & (found[1] > 0)
            stored["labels"].masked_fill_(is_lacked.any(0) & (stored["labels"] == 0), UNKNOWN)
            tensors = {name: stored[name] for name in ("inputs", "anatomy", "labels")}
            tensors |= {"classes": found[0], "chances": found[1].half()}
            _save(tensors | {"centres": _centres(stored["labels"])}, ready)
    return [path.with_suffix(".ready") for path in paths], mirror


class Patches(Dataset[tuple[Tensor, ...]]):
    """Inputs, candidate classes, their priors, and labels. Item `i` is always the same patch."""

    def __init__(self, paths: Sequence[Path], mirror: Tensor, seed: int) -> None:
        self.paths, self.mirror, self.seed = paths, mirror, seed

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        rng = Draws(self.seed * 10**7 + index).rng
        with safetensors.safe_open(self.paths[index % len(self.paths)], "pt") as file:
            shape = file.get_slice("labels").get_shape()
            corner = file.get_tensor("centres")[rng.integers(CENTRES)].numpy() + rng.integers(
                -8, 9, 3
            )
            starts = (
                max(min(int(c) - SIDE_VOXELS // 2, n - SIDE_VOXELS), 0)
                for c, n in zip(corner, shape, strict=True)
            )
            x, y, z = (slice(start, start + SIDE_VOXELS) for start in starts)
            inputs, classes, chances = (
                file.get_slice(n)[:, x, y, z] for n in ("inputs", "classes", "chances")
            )
            anatomy, labels = (
                resize(file.get_tensor("anatomy"), shape, (x, y, z)),
                file.get_slice("labels")[x, y, z],
            )
        inputs = torch.cat([inputs.float(), anatomy])
        inputs[0] = (inputs[0] * rng.uniform(0.85, 1.15) + rng.normal(0, 0.1)) * inputs[1]
        patch = inputs, classes.int(), chances.float(), labels[None].int()
        if rng.random() < 0.5:
            return patch
        inputs[SIDE_ROW] = 1 - inputs[SIDE_ROW]
        labels = self.mirror[patch[3]].int().masked_fill_(patch[3] == UNKNOWN, UNKNOWN)
        swapped = inputs, self.mirror[patch[1]].int(), patch[2], labels
        return tuple(each.flip(1) for each in swapped)


class ProtocolTraining(pl.LightningModule):
    """Cross-entropy among the candidates, in the voxels where the truth is one of them."""

    def __init__(self, protocol: LabProtocol, *, steps: int) -> None:
        super().__init__()
        self.protocol, self.steps = protocol, steps

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        inputs, classes, chances, labels = batch
        logits = self.protocol(inputs, classes, chances)
        right = classes == labels
        chance = (logits.float().softmax(1) * right).sum(1)
        loss = -((chance + 1e-4).log() * right.any(1)).mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        return scheduled_muon(self.parameters(), 0.012, self.steps)


def train_protocol(
    protocol: LabProtocol, paths: Sequence[Path], loop: Loop, steps: int, seed: int
) -> None:
    ready, mirror = build_atlas(protocol, paths)
    module = ProtocolTraining(protocol, steps=steps)
    loop.descend(
        "protocol",
        module,
        steps,
        STEPS_PER_EPOCH,
        data=Patches(ready, mirror, seed),
        **loop.for_patches(BATCH),
    )
