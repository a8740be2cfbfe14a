"""Run a recipe that trains a measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from brainseg_torch.core.nested import unknown
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.sources import read_subjects
from brainseg_torch.lightning.measures.tasks import LesionTask, StructureTask
from brainseg_torch.lightning.options import TrainingOptions
from brainseg_torch.lightning.recipe import loop_for, read_recipe
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.settings import Builder, checked

TASKS = {"lesions": LesionTask, "structures": StructureTask}


@dataclass(frozen=True)
class MeasureTrainer:
    """A training task with its options."""

    task: LesionTask | StructureTask
    options: TrainingOptions

    def checked_cohort(self, table: str | Path, *, trains: bool = True) -> list[Subject]:
        subjects = read_subjects(table)
        self.task.check(subjects, table)
        return subjects

    def fit(
        self,
        subjects: Sequence[Subject],
        held_out: Sequence[Subject],
        out: Path,
        device: torch.device,
        progress: bool,
    ) -> Segmenter:
        files = [path for each in subjects for path in (*each.inputs(), each.label) if path]
        loop = loop_for(out, self.options, self, files, device, progress)
        torch.manual_seed(self.options.seed)
        with FileLock(loop.folder / "lock"):
            return self.task.fit(subjects, self.options, loop, device).eval()

    def score(self, model: Segmenter, subjects: Sequence[Subject]) -> dict[str, dict[str, float]]:
        return {subject.name: self.task.score(model, subject) for subject in subjects}


def measure_trainer(settings: Mapping[str, Any]) -> MeasureTrainer | None:
    """The trainer for a recipe with a `lesions` or `structures` section, or else None."""
    name = next((key for key in settings if key in TASKS), None)
    if name is None:
        return None
    for key in settings.keys() - {name, "training"}:
        raise unknown(f"section beside '{name}':", key, ["training"])
    section = checked(settings[name] or {}, dict[str, Any], name)
    task = Builder().build(TASKS[name], section, f"{name}.")[0]
    return MeasureTrainer(task, read_recipe({"training": settings.get("training")}).options)
