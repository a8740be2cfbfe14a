"""A table of scans as a Lightning data module."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import torchio as tio
from torch.utils.data import DataLoader, RandomSampler

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.checks import check_cohort, check_segments
from brainseg_torch.lightning.cohorts.fitting import learn_voxel_size
from brainseg_torch.lightning.cohorts.labels import read_labels
from brainseg_torch.lightning.cohorts.people import warn_of_shared_people
from brainseg_torch.lightning.cohorts.preparation import (
    PreparedCohort,
    build_atlas,
    learn_contrasts,
    leave_out_undrawn_classes,
)
from brainseg_torch.lightning.cohorts.sources import read_subjects, with_described_classes
from brainseg_torch.lightning.cohorts.subjects import augmented
from brainseg_torch.lightning.fine_tuning import BATCH, FineTuningModule
from brainseg_torch.lightning.recipe import Recipe, read_recipe
from brainseg_torch.models.segmenter import Segmenter

Table = str | Path | Sequence[Subject]
BATCHES_PER_EPOCH = 100


def _subjects(table: Table) -> list[Subject]:
    return read_subjects(table) if isinstance(table, str | Path) else list(table)


def _alone(items: list[Any]) -> Any:
    return items[0]


def check_labels(subjects: Sequence[Subject], recipe: Recipe, table: object, trains: bool) -> bool:
    """`check_cohort` for a recipe's classes. A cohort that only scores may lack some."""
    read = partial(read_labels, numbering=recipe.numbering())
    return check_cohort(subjects, table, read, recipe.names(), needs_all=trains)


class CohortDataModule(pl.LightningDataModule):
    """Feeds a `SegmenterModule` one head at a time, and a `FineTuningModule` batches of patches.

    A head is augmented, cropped to its brain and registered to the model's atlas when it is first
    needed. It is then cached in a temporary folder, at about 30 MB a copy.

    Args:
        cohort: A table with the columns `image` and `label`, or a folder with a `dataset.json`.
        validation: A table of other labelled scans. Without it, `validate` scores `cohort`.
        predict: A table for `predict`, which needs no labels. The default is what is validated.
        classes: Per class of the model, its value or values in the label maps. The default is 1,
            2 and so on, or what a `dataset.json` says.
        background: The label value or values of the background.
        undrawn: Those of voxels that nobody drew, which are neither learned from nor scored.
        augmented_copies: How many times each training head is also put through `transform`.
        transform: A torchio transform of a subject with `image0`, `image1`... and `label`. The
            default applies a random gamma and bias field.
        mirror: Swap left and right in every other copy, and in half of the patches. It is
            ignored if a class lies in one hemisphere only.
        seed: The random seed of the augmentation.
        batch_size: The patches in a batch. An epoch is 100 batches.
        workers: The processes that cut and augment patches.
    """

    def __init__(
        self,
        cohort: Table,
        *,
        validation: Table | None = None,
        predict: Table | None = None,
        classes: Mapping[str, int | list[int]] | None = None,
        background: int | list[int] = 0,
        augmented_copies: int = 1,
        transform: Callable[[tio.Subject], tio.Subject] | None = None,
        mirror: bool = False,
        seed: int = 0,
        undrawn: int | Sequence[int] = (),
        batch_size: int = BATCH,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.cohort, self.validation, self.predict = cohort, validation, predict
        self.classes, self.background, self.transform = classes, background, transform or augmented
        self.options = {"augmented_copies": augmented_copies, "mirror": mirror, "seed": seed}
        self.options |= {"batch_size": batch_size, "workers": workers}
        self.undrawn = undrawn if isinstance(undrawn, int) else list(undrawn)
        self._folder: Path | None = None

    def _recipe(self, model: Segmenter) -> Recipe:
        described = {} if self.classes else with_described_classes({}, self.cohort)
        usual = {name: number for number, name in enumerate(model.classes, 1)}
        classes = self.classes or described.get("classes", usual)
        if set(classes) != set(model.classes):
            raise SettingsError(
                f"`classes` names {list(classes)}, and the model has {list(model.classes)}."
            )
        labels = {"classes": {n: classes[n] for n in model.classes}, "background": self.background}
        undrawn = described.get("undrawn", []) if self.undrawn == [] else self.undrawn
        return read_recipe(labels | {"undrawn": undrawn, "training": self.options})

    def check(self, model: Segmenter) -> bool:
        """Read every labelled scan, and raise one error per table that lists all its problems.

        Returns whether some of the training scans lack a class.
        """
        cohort, held_out = (_subjects(table or []) for table in (self.cohort, self.validation))
        name = self.cohort if isinstance(self.cohort, str | Path) else "The cohort"
        is_partial = check_labels(cohort, self._recipe(model), name, trains=True)
        if held_out:
            name = self.validation if isinstance(self.validation, str | Path) else "The validation"
            check_labels(held_out, self._recipe(model), name, trains=False)
        check_segments([*cohort, *held_out])
        warn_of_shared_people(cohort, held_out)
        return is_partial

    def examples(self, model: Segmenter, folder: Path) -> tuple[PreparedCohort, PreparedCohort]:
        """The training and the validation examples, which will be kept in `folder`."""
        recipe = self._recipe(model)
        copies = 1 + recipe.options.augmented_copies
        cohort, held_out = (_subjects(table or []) for table in (self.cohort, self.validation))
        return (
            PreparedCohort(model, recipe, cohort, folder / "train", copies, self.transform),
            PreparedCohort(model, recipe, held_out, folder / "validation", 1, self.transform),
        )

    def setup(self, stage: str) -> None:
        if stage == "predict":
            return
        module = self.trainer and self.trainer.lightning_module
        model = module and dict(module.named_children()).get("model")
        if not isinstance(model, Segmenter):
            raise SettingsError("CohortDataModule needs a Trainer that runs a SegmenterModule.")
        is_partial = self.check(model)
        # Each process has its own folder, so that none waits for another or needs a shared disk.
        self._folder = Path(tempfile.mkdtemp(prefix="brainseg-"))
        self._remove = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._training, self._held_out = self.examples(model, self._folder)
        self._patches = None
        if stage != "fit":
            self._held_out = self._held_out if self.validation else self._training.originals()
            return
        cohort = self._training = self._training.without_wrong_mirroring()
        learn_contrasts(cohort)
        if is_partial:
            leave_out_undrawn_classes(cohort.paths())
        if isinstance(module, FineTuningModule):
            build_atlas(cohort, [])
            learn_voxel_size(model, cohort.paths())
            options = cohort.recipe.options
            self._patches = module.patches(cohort.paths(), mirror=options.mirror, seed=options.seed)

    def teardown(self, stage: str) -> None:
        if self._folder is not None:
            self._remove()
            self._folder = None
            del self._remove, self._training, self._held_out, self._patches

    def train_dataloader(self) -> DataLoader[Any]:
        if self._patches is None:
            return DataLoader(self._training, shuffle=True, collate_fn=_alone)
        options = self._training.recipe.options
        batch, workers = options.batch_size or BATCH, options.workers
        sampler = RandomSampler(
            range(10**9), replacement=True, num_samples=BATCHES_PER_EPOCH * batch
        )
        return DataLoader(
            self._patches,
            batch,
            sampler=sampler,
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=torch.cuda.is_available(),
        )

    def val_dataloader(self) -> Any:
        return DataLoader(self._held_out, collate_fn=_alone) if len(self._held_out) else []

    def predict_dataloader(self) -> DataLoader[Any]:
        subjects: Any = _subjects(self.predict or self.validation or self.cohort)
        return DataLoader(subjects, collate_fn=_alone)
