"""A labelled cohort as torchio subjects, checked as a whole before any training."""

from collections.abc import Sequence

import torch
import torchio as tio
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.io.inputs import read_inputs
from brainseg_torch.io.tables import Subject
from brainseg_torch.lightning.recipe import Recipe


def read_labels(subject: Subject, recipe: Recipe) -> Volume:
    """The subject's labels, in the model's numbers."""
    if subject.label is None:
        raise InputError(f"{subject.images[0]} has no entry in the column 'label'.")
    volume, numbering = read_image(subject.label).volume, recipe.numbering()
    runs, lengths = volume.data.round(decimals=2).unique_consecutive(return_counts=True)
    values, index = runs.unique(return_inverse=True)
    if strange := [value for value in values.tolist() if value not in numbering]:
        listed = ", ".join(f"{value:g}" for value in strange[:30]) + ", ..." * (len(strange) > 30)
        raise InputError(f"{subject.label} has labels that the config gives no class: {listed}.")
    numbers = torch.tensor([numbering[value] for value in values.tolist()], dtype=torch.uint8)
    if not numbers.any():
        raise InputError(f"{subject.label} holds only background.")
    return volume.with_data(numbers[index].repeat_interleave(lengths).view_as(volume.data))


def check_cohort(subjects: Sequence[Subject], recipe: Recipe, table: object) -> None:
    """Raise one error that lists every problem."""
    problems, seen = [], set[int]()
    for subject in subjects:
        missing = [
            path for path in (*subject.inputs(), subject.label) if path and not path.exists()
        ]
        problems += [f"{path} does not exist." for path in missing]
        if len(subject.images) != len(subjects[0].images):
            problems.append(f"{subject.name} and {subjects[0].name} differ in their channels.")
        scan = labels = None
        try:
            if not set(missing) - {subject.label}:
                scan = (
                    read_inputs(subject.images, subject.mask, subject.lesion, series=subject.series)
                    .images[0]
                    .volume
                )
        except InputError as error:
            problems.append(str(error))
        try:
            if subject.label not in missing:
                labels = read_labels(subject, recipe)
                seen |= set(labels.data.flatten().bincount().nonzero()[:, 0].tolist())
        except InputError as error:
            problems.append(str(error))
        if scan and labels and not scan.same_grid(labels):
            problems.append(f"{subject.label} is on another grid than {subject.images[0]}.")
    if not problems:
        absent = [name for number, name in enumerate(recipe.classes, 1) if number not in seen]
        problems = [f"No scan has a voxel of the class '{name}'." for name in absent]
    if problems:
        raise InputError("\n  ".join([f"{table} has {len(problems)} problem(s):", *problems]))


def load_subject(subject: Subject, recipe: Recipe) -> tio.Subject:
    """Channels `image0`, `image1` and so on, `label`, and `mask` and `lesion` if it has them."""
    inputs = read_inputs(subject.images, subject.mask, subject.lesion, series=subject.series)
    volumes, affine = [image.volume for image in inputs.images], inputs.images[0].volume.affine
    images = {
        f"image{channel}": tio.ScalarImage(tensor=volume.data, affine=volume.affine.numpy())
        for channel, volume in enumerate(volumes)
    }
    maps: dict[str, Tensor | None] = {"mask": inputs.mask, "lesion": inputs.lesion}
    maps["label"] = read_labels(subject, recipe).data[0]
    for name, values in maps.items():
        if values is not None:
            images[name] = tio.LabelMap(tensor=values[None].byte(), affine=affine.numpy())
    return tio.Subject(images)


def augmented(subject: tio.Subject) -> tio.Subject:
    """Apply a random gamma and bias field. Nothing is interpolated, so the labels stay exact."""
    change = tio.Compose([tio.RandomGamma(0.15), tio.RandomBiasField(0.1, order=1)])
    changed = tio.Subject(dict(subject))
    for name, image in subject.get_images_dict(intensity_only=True).items():
        changed[name] = change(
            tio.ScalarImage(tensor=image.data - image.data.min(), affine=image.affine)
        )
    return changed


def mirrored(subject: tio.Subject) -> tio.Subject:
    """Swap left and right. This is wrong for classes that belong to one hemisphere."""
    flip = tio.Flip(axes=0)
    return tio.Subject(
        {name: flip(image) for name, image in subject.get_images_dict(False).items()}
    )
