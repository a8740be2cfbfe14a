"""Learn the prior's weight, by backpropagation through EM."""

from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import Any

import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import Tensor

from brainseg_torch.core.anatomy import rows_of
from brainseg_torch.core.filters import Spacing, gaussian_blur, pick, resize
from brainseg_torch.core.precision import without_shortcuts
from brainseg_torch.core.scan import Scan, most_probable, one_hot
from brainseg_torch.core.tissues import DEEP_GM, FOREGROUND
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.cohorts.examples import Example, normalised
from brainseg_torch.lightning.loop import Loop
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.likelihoods.fractions import blend_fractions
from brainseg_torch.recipes.prior import Source
from brainseg_torch.simulation.acquisition import Acquisition
from brainseg_torch.simulation.contrasts import draw_levels
from brainseg_torch.simulation.head_patches import HeadPatch, HeadPatches
from brainseg_torch.simulation.headmaps import MATERIAL

SIDE_MM, SLAB_MM = 112, 16  # EM is fitted to a cube, and the loss is taken in a slab of that.
STEPS_PER_EPOCH, LEARNING_RATE = 20, 0.04
NUCLEI_EMPHASIS = 12  # The deep nuclei are small, and each has its own volume to get right.


class _Cubes(HeadPatches):
    """Patches that stay at 1 mm. EM must see a scan on its own grid, so that is chosen after."""

    young = 0.45

    def voxel_size(self) -> Spacing:
        return 1.0, 1.0, 1.0

    def _with_pale_nuclei(self, patch: HeadPatch) -> Tensor:
        """Or the weight would tell a phantom by its nuclei alone, and not by its noise."""
        pure, nuclei = patch.fractions[-2:] ** 8, rows_of("deep_gm")
        grey, white = (patch.image * pure).sum((1, 2, 3)) / pure.sum((1, 2, 3)).clamp_min(1)
        is_deep = (patch.structures >= nuclei.start) & (patch.structures < nuclei.stop)
        return patch.image + self.rng.uniform(0.3, 0.6) * (white - grey) * is_deep

    def channels(self, patch: HeadPatch, *, phantom: bool) -> tuple[Volume, Tensor]:
        """The patch in voxels of a random size, sometimes with further contrasts, and its truth."""
        is_picked = phantom and self._chance(0.4)  # Every second voxel, so no more are mixed.
        images = [self._with_pale_nuclei(patch) if is_picked and self._chance(0.7) else patch.image]
        for contrast in ("T2", "PD")[: self.rng.choice(3, p=[0.7, 0.2, 0.1])]:
            levels = torch.from_numpy(draw_levels(contrast, self.rng))
            levels = levels[[MATERIAL[name] for name in ("csf", "cortex", "wm")]]
            image = torch.tensordot(levels / levels[1], patch.fractions[FOREGROUND], 1)
            if not phantom:  # A real one is coarser, and has texture.
                image = gaussian_blur(image, (1.2,) * 3) + 0.06 * self._smooth(image.shape, 1, 4)
            images.append((image + self.rng.uniform(0.02, 0.07) * self._noise(*image.shape)).abs())
        sizes = map(max, Acquisition.voxel_size(self), patch.voxel_mm)
        cube = Volume(torch.stack(images), torch.eye(4, dtype=torch.float64))
        shape = [SIDE_MM // 2] * 3 if is_picked else [round(SIDE_MM / mm) for mm in sizes]
        sample = pick if is_picked else resize
        data = sample(cube.data, shape)
        noise = self.rng.uniform(0.1, 0.25) ** 2 * (data.shape != cube.data.shape)
        data = (data + noise * self._noise(*data.shape)).abs()
        return cube.with_data(data), sample(patch.fractions, shape)


@torch.no_grad()
def save_case(model: Segmenter, source: Source, phantom: bool, seed: int, path: Path) -> None:
    """A cube with its prior as an `Example`, and its true fractions in a file beside that."""
    draw = _Cubes(seed, flattened=0.25)
    deep = draw.rng.random() < 0.7
    patch = draw(
        source.head, source.landmarks, SIDE_MM, deep=deep, scan=source.scan, phantom=phantom
    )
    images, truth = draw.channels(patch, phantom=phantom)
    images = images.to(model.device)
    channels = [images.with_data(each[None]) for each in images.data]
    prepared = model.prepare(channels, (truth[0] < 0.5).to(model.device), aligned=True)
    truth = truth[FOREGROUND][:, *prepared.box]
    truth = (truth / truth.sum(0).clamp_min(1e-3)).half().contiguous()
    replace_file(path.with_suffix(".truth"), safetensors.torch.save({"fractions": truth}))
    Example(prepared.scan, most_probable(truth.float()) + 1).save(path)


class WeightTraining(pl.LightningModule):
    """The errors of the labels, of the fractions and of the volumes."""

    def __init__(self, model: Segmenter, paths: Sequence[Path], steps: int) -> None:
        super().__init__()
        assert isinstance(model.method, ExpectationMaximisation)
        self.method, self.partial_volume, self.steps = model.method, model.partial_volume, steps
        self.cases: list[tuple[Scan, Tensor]] = []
        for path in paths:
            truth = safetensors.torch.load_file(path.with_suffix(".truth"))["fractions"]
            self.cases.append((normalised(model, path).scan, truth.to(model.device)))

    def training_step(self, batch: Tensor) -> Tensor:
        losses = [self._loss(int(serial)) for serial in batch]
        self.log("loss", loss := torch.stack(losses).mean(), prog_bar=True)
        return loss

    def _loss(self, serial: int) -> Tensor:
        scan, truth = self.cases[serial % len(self.cases)]
        assert self.method.prior is not None
        with torch.no_grad():
            logits = self.method.prior(scan)
        fitted = self.method.fit_scan(scan, logits, unlabelled=False)
        (x, y, z), planes = scan.mask.shape, max(round(SLAB_MM / scan.spacing_mm[1]), 4)
        start = serial * 37 % max(y - planes, 1)
        box = slice(0, x), slice(start, min(start + planes, y)), slice(0, z)
        estimate = self.method.label(fitted.crop(box))
        assert estimate.prior is not None and estimate.blend_weight is not None
        slab, truth = scan.crop(box).corrected(estimate.log_bias.detach()), truth[:, *box].float()
        with torch.no_grad():
            unmixed = self.partial_volume(slab, estimate.posterior).nan_to_num()
        with without_shortcuts():
            prior = estimate.prior, estimate.blend_weight
            fractions = blend_fractions(slab, unmixed, estimate.posterior, *prior)
        counts = slab.mask * (1 + NUCLEI_EMPHASIS * slab.on_grid(slab.tissue_prior[DEEP_GM]).sqrt())
        errors = fractions - truth
        # Unlike cross-entropy, this is linear in the posterior, and so follows Dice more closely.
        mislabelled = (one_hot(most_probable(truth), len(truth)) * (1 - estimate.posterior)).sum(0)
        voxelwise = (counts * (mislabelled + errors.square().sum(0))).sum()
        return (voxelwise + (errors * slab.mask).sum((1, 2, 3)).abs().sum()) / (counts.sum() + 1)

    def configure_optimizers(self) -> Any:
        weight: Any = self.method.local_weight
        optimizer = torch.optim.Adam(weight.parameters(), LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_prior_weight(
    model: Segmenter,
    kinds: Sequence[tuple[Sequence[Source], bool]],
    cases: int,
    steps: int,
    loop: Loop,
) -> None:
    """`kinds` are groups of sources that take turns, each with whether it is a phantom."""
    folder = loop.folder / "prior_weight"
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{serial}.safetensors" for serial in range(cases)]
    for serial, path in enumerate(paths):
        sources, phantom = kinds[serial % len(kinds)]
        if not path.exists():
            save_case(model, Random(serial).choice(sources), phantom, serial, path)
    weight: Any = model.method.local_weight
    model.requires_grad_(False)
    weight.requires_grad_(True)
    loop.descend(
        "prior_weight", WeightTraining(model, paths, steps), steps, STEPS_PER_EPOCH, batch=2
    )
    model.requires_grad_(True)
