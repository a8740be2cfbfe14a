"""Turn a cohort's subjects into examples, and their labels into an atlas."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
import torchio as tio
from torch.utils.data import Dataset
from tqdm import tqdm

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.precision import full_precision
from brainseg_torch.core.tissues import FOREGROUND
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.atlas import probabilities_from, splat
from brainseg_torch.lightning.cohorts.examples import Example, load_example
from brainseg_torch.lightning.cohorts.labels import UNKNOWN
from brainseg_torch.lightning.cohorts.subjects import load_subject, mirrored
from brainseg_torch.lightning.recipe import Recipe
from brainseg_torch.models.contrasts import check_order, contrasts_of
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.atlas import read_atlas

ONE_SIDED = 0.8  # A class with over this fraction in one hemisphere is one-sided.
POSSIBLE = 0.01  # Where the atlas gives a class this probability, it may have been left undrawn.


@dataclass(frozen=True)
class PreparedCohort(Dataset[Example]):
    """`copies` of each subject: the original, then augmented ones. Files are made on first use."""

    model: Segmenter
    recipe: Recipe
    subjects: Sequence[Subject]
    folder: Path
    copies: int
    transform: Callable[[tio.Subject], tio.Subject]

    def __len__(self) -> int:
        return len(self.subjects) * self.copies

    def __getitem__(self, index: int) -> Example:
        return load_example(self.path(index))

    def originals(self) -> "PreparedCohort":
        return replace(self, copies=1)

    def paths(self, *, progress: bool = False) -> list[Path]:
        shown = tqdm(range(len(self)), "Preparing", disable=not progress, leave=False)
        return [self.path(index) for index in shown]

    def without_wrong_mirroring(self, *, progress: bool = False) -> "PreparedCohort":
        """The same cohort, unmirrored if a class lies in one hemisphere only."""
        options = self.recipe.options
        if options.mirror and has_one_sided_class(self.originals().paths(progress=progress)):
            return replace(
                self, recipe=replace(self.recipe, options=replace(options, mirror=False))
            )
        return self

    def path(self, index: int) -> Path:
        number, copy = divmod(index, self.copies)
        path = self.folder / f"{number}-{copy}.safetensors"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            with torch.no_grad(), torch.random.fork_rng(devices=[]), full_precision():
                self._prepare(self.subjects[number], copy).save(path)
        return path

    def _prepare(self, subject: Subject, copy: int) -> Example:
        options, like = self.recipe.options, self.model.atlas.template
        torch.default_generator.manual_seed(options.seed * 1000 + copy + sum(subject.name.encode()))
        loaded = load_subject(subject, self.recipe)
        loaded = self.transform(loaded) if copy else loaded
        loaded = mirrored(loaded) if copy % 2 and options.mirror else loaded
        found = {
            name: Volume(image.data.to(like), torch.from_numpy(image.affine))
            for name, image in loaded.get_images_dict(intensity_only=False).items()
        }
        masks = (found[name].data[0] > 0 if name in found else None for name in ("mask", "lesion"))
        channels = [found[f"image{channel}"] for channel in range(len(subject.images))]
        try:
            prepared = self.model.prepare(channels, *masks)
        except InputError as error:
            raise InputError(f"{subject.images[0]} {error}") from None
        return Example(prepared.scan, found["label"].data[0][prepared.box].char())


def _counts(path: Path) -> torch.Tensor:
    example = load_example(path)
    return splat(example.one_hot(), example.scan.position)


def has_one_sided_class(paths: Sequence[Path]) -> bool:
    """Whether some class lies in one hemisphere only, so that mirroring would mislabel it."""
    counts = sum(map(_counts, paths), torch.zeros(()))
    left, right = (half.sum((1, 2, 3)) for half in counts[FOREGROUND].chunk(2, 1))
    return bool((torch.maximum(left, right) > ONE_SIDED * (left + right)).any())


def leave_out_undrawn_classes(paths: Sequence[Path]) -> None:
    """In an example that lacks a class, forget the background where the others have that class.

    The voxels beside it go too. Alone, they would teach that the class ends sooner than it does.
    """
    everyone = torch.zeros(())
    present = []
    for counts in map(_counts, paths):
        present.append(counts.sum((1, 2, 3)) > 0)
        everyone = everyone + counts
    scans = torch.stack(present).sum(0).clamp_min(1)[:, None, None, None]
    possible = probabilities_from(everyone, 1) * len(paths) / scans
    for path, own in zip(paths, present, strict=True):
        if not own[FOREGROUND].all():
            example, lacked = load_example(path), possible[FOREGROUND][~own[FOREGROUND]].sum(0)
            near = example.scan.on_grid(read_atlas(lacked[None], example.scan.position))[0]
            undrawn = (near > POSSIBLE) & dilate(example.labels == 0, 2)
            replace(example, labels=example.labels.masked_fill(undrawn, UNKNOWN)).save(path)


def learn_contrasts(cohort: PreparedCohort) -> None:
    """Have a model of several channels remember their order, which all its subjects must share."""
    model = cohort.model
    if model.channels < 2 or model.contrasts:
        return
    found = [contrasts_of(load_example(path).scan) for path in cohort.originals().paths()]
    usual = list(Counter(map(tuple, found)).most_common(1)[0][0])
    for subject, own in zip(cohort.subjects, found, strict=True):
        try:
            check_order(own, usual)
        except InputError as error:
            raise InputError(f"{subject.images[0]} {error}") from None
    model.contrasts = model.settings["contrasts"] = usual


def _give_atlas(paths: Sequence[Path], probabilities: torch.Tensor) -> None:
    for path in paths:
        example = load_example(path)
        atlas = read_atlas(probabilities, example.scan.position)
        Example(replace(example.scan, atlas=atlas), example.labels).save(path)


def build_atlas(cohort: PreparedCohort, validation: Sequence[Path]) -> None:
    """Build the model's atlas, and give each training scan a leave-one-out version of it.

    An atlas that included the scan's own labels would teach the trees to trust it too much.
    """
    model, files = cohort.model, cohort.paths()
    copies = [files[at : at + cohort.copies] for at in range(0, len(files), cohort.copies)]
    counts = sum((_counts(path) for paths in copies for path in paths), torch.zeros(()))
    model.atlas.probabilities.copy_(probabilities_from(counts, len(copies)).half())
    _give_atlas(validation, model.atlas.probabilities.cpu())
    for paths in copies:
        others = counts - sum(map(_counts, paths)) if len(copies) > 1 else counts
        _give_atlas(paths, probabilities_from(others, max(len(copies) - 1, 1)))
