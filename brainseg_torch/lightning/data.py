"""A table of scans as a Lightning data module."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torchio as tio
from torch.utils.data import DataLoader

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.subjects import Subject
from brainseg_torch.io.tables import read_cohort
from brainseg_torch.lightning.cohorts.preparation import PreparedCohort
from brainseg_torch.lightning.cohorts.subjects import augmented, check_cohort
from brainseg_torch.lightning.recipe import Recipe, read_recipe
from brainseg_torch.models.segmenter import Segmenter

Table = str | Path | Sequence[Subject]


def _subjects(table: Table) -> list[Subject]:
    return read_cohort(Path(table)) if isinstance(table, str | Path) else list(table)


def _alone(items: list[Any]) -> Any:
    return items[0]


class CohortDataModule(pl.LightningDataModule):
    """Feeds a `SegmenterModule` one head at a time.

    A head is augmented, cropped to its brain and registered to the model's atlas when it is first
    needed. It is then cached in a temporary folder, at about 30 MB a copy.

    Args:
        cohort: A table with the columns `image` and `label`.
        validation: A table of other labelled scans. Without it, `validate` scores `cohort`.
        predict: A table for `predict`, which needs no labels. The default is what is validated.
        classes: Per class of the model, its value or values in the label maps. The default is 1,
            2 and so on.
        background: The label value or values of the background.
        augmented_copies: How many times each training head is also put through `transform`.
        transform: A torchio transform of a subject with `image0`, `image1`... and `label`. The
            default applies a random gamma and bias field.
        mirror: Swap left and right in every other copy. Not for classes that belong to one
            hemisphere.
        seed: The random seed of the augmentation.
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
    ) -> None:
        super().__init__()
        self.cohort, self.validation, self.predict = cohort, validation, predict
        self.classes, self.background, self.transform = classes, background, transform or augmented
        self.options = {"augmented_copies": augmented_copies, "mirror": mirror, "seed": seed}
        self._folder: Path | None = None

    def _recipe(self, model: Segmenter) -> Recipe:
        classes = self.classes or {name: n for n, name in enumerate(model.classes, 1)}
        if set(classes) != set(model.classes):
            raise SettingsError(
                f"`classes` names {list(classes)}, and the model has {list(model.classes)}."
            )
        labels = {"classes": {n: classes[n] for n in model.classes}, "background": self.background}
        return read_recipe(labels | {"training": self.options})

    def check(self, model: Segmenter) -> None:
        """Read every labelled scan, and raise one error per table that lists all its problems."""
        for table in filter(None, (self.cohort, self.validation)):
            name = table if isinstance(table, str | Path) else "The cohort"
            check_cohort(_subjects(table), self._recipe(model), name)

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
        model = self.trainer and dict(self.trainer.lightning_module.named_children()).get("model")
        if not isinstance(model, Segmenter):
            raise SettingsError("CohortDataModule needs a Trainer that runs a SegmenterModule.")
        self.check(model)
        # Each process has its own folder, so that none waits for another or needs a shared disk.
        self._folder = Path(tempfile.mkdtemp(prefix="brainseg-"))
        self._remove = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._training, self._held_out = self.examples(model, self._folder)
        if stage != "fit" and not self.validation:
            self._held_out = self._training.originals()

    def teardown(self, stage: str) -> None:
        if self._folder is not None:
            self._remove()
            self._folder = None
            del self._remove, self._training, self._held_out

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._training, shuffle=True, collate_fn=_alone)

    def val_dataloader(self) -> Any:
        return DataLoader(self._held_out, collate_fn=_alone) if len(self._held_out) else []

    def predict_dataloader(self) -> DataLoader[Any]:
        subjects: Any = _subjects(self.predict or self.validation or self.cohort)
        return DataLoader(subjects, collate_fn=_alone)
