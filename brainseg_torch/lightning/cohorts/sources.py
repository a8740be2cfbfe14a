"""Where a labelled cohort comes from: a table, or a folder of nnU-Net's or the Decathlon's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.nested import Settings
from brainseg_torch.io.formats import open_image, stored_volumes
from brainseg_torch.io.images import explaining
from brainseg_torch.io.inputs import Inputs, read_inputs
from brainseg_torch.io.subjects import Subject, folder_name, without_extensions
from brainseg_torch.io.tables import read_cohort
from brainseg_torch.io.text import read_json

DESCRIPTION = "dataset.json"
USUAL_CLASSES = {"csf": 1, "gm": 2, "wm": 3}


@dataclass(frozen=True)
class StackedSubject(Subject):
    """Its channels are the volumes of one 4D file, which `images` names once for each."""


def inputs_of(subject: Subject) -> Inputs:
    images: list[Any] = list(subject.images)
    if isinstance(subject, StackedSubject):
        with explaining(str(path := subject.images[0])):
            whole = open_image(path).image
            volumes = stored_volumes(whole, path)
            images = [nib.Nifti1Image(each[..., 0], whole.affine, whole.header) for each in volumes]
        if len(images) != len(subject.images):
            raise InputError(
                f"{path} holds {len(images)} volume(s), and {DESCRIPTION} names "
                f"{len(subject.images)} channels."
            )
        for image in images:
            image.set_filename(path)
    return read_inputs(images, subject.mask, subject.lesion, series=subject.series)


def _description(cohort: object) -> Path | None:
    """The `dataset.json` that a cohort stands for, if it is no table."""
    if not isinstance(cohort, str | Path):
        return None
    path = Path(cohort) / DESCRIPTION if Path(cohort).is_dir() else Path(cohort)
    if path.name == DESCRIPTION and not path.is_file():
        raise SettingsError(f"{path} does not exist. Give a table, or a folder with that file.")
    return path if path.name == DESCRIPTION else None


def _case(image: Path, label: Path, channels: int) -> Subject:
    """nnU-Net numbers a case's files by channel. The Decathlon stacks them in the one named."""
    stem = without_extensions(image.name)
    name, ending = folder_name(stem), image.name.removeprefix(stem)
    if image.exists():
        return (StackedSubject if channels > 1 else Subject)(name, (image,) * channels, label=label)
    files = (image.with_name(f"{stem}_{number:04}{ending}") for number in range(channels))
    return Subject(name, tuple(files), label=label)


def _cases(path: Path) -> list[Subject]:
    about, folder = read_json(path), path.parent
    channels = len(about.get("channel_names") or about["modality"])
    if "dataset" in about:  # nnU-Net's way to name files that lie elsewhere.
        return [
            Subject(
                folder_name(n), tuple(folder / p for p in c["images"]), label=folder / c["label"]
            )
            for n, c in about["dataset"].items()
        ]
    if about.get("training"):
        return [
            _case(folder / c["image"], folder / c["label"], channels) for c in about["training"]
        ]
    ending = about.get("file_ending", ".nii.gz")
    firsts = folder.glob(f"imagesTr/[!.]*_0000{ending}")
    names = {each.name.removesuffix(f"_0000{ending}") + ending for each in firsts}
    names |= {each.name for each in folder.glob(f"labelsTr/[!.]*{ending}")}
    if not names:
        raise SettingsError(f"{folder} has no {ending} files in imagesTr and labelsTr.")
    return [
        _case(folder / "imagesTr" / n, folder / "labelsTr" / n, channels) for n in sorted(names)
    ]


def read_subjects(cohort: str | Path) -> list[Subject]:
    if (path := _description(cohort)) is None:
        return read_cohort(Path(cohort))
    try:
        return _cases(path)
    except (KeyError, TypeError, AttributeError) as error:
        raise SettingsError(
            f"{path} is not laid out as nnU-Net's or the Decathlon's ({error!r})."
        ) from None


def _label_values(path: Path) -> dict[str, int]:
    """By name. nnU-Net 2 writes it that way round, and the others the other way."""
    labels = read_json(path).get("labels")
    if not isinstance(labels, dict) or not labels:
        raise SettingsError(f"{path} names no 'labels'.")
    is_by_value = all(key.isdecimal() for key in labels)
    values = {}
    for name, value in (pair[::-1] if is_by_value else pair for pair in labels.items()):
        if not str(value).isdecimal():
            raise SettingsError(
                f"{path} gives '{name}' the labels {value}, and classes cannot overlap. Name them "
                "under 'classes' in a recipe."
            )
        values[str(name)] = int(value)
    return values


def _class_name(name: str) -> str:
    name = re.sub(r"[^\w-]+", "_", name.lower()).strip("_-")
    return "lesions" if name == "lesion" else name  # That name is the user's lesion mask's.


def with_described_classes(recipe: Mapping[str, Any], cohort: object) -> Settings:
    """A recipe with the classes that a cohort's `dataset.json` names, unless it has its own."""
    structures, path = recipe.get("structures") or {}, _description(cohort)
    is_own = recipe.get("classes", USUAL_CLASSES) != USUAL_CLASSES or "lesions" in recipe
    if path is None or is_own or not isinstance(structures, dict) or structures.get("names"):
        return dict(recipe)
    values = _label_values(path)
    ignored = [values.pop("ignore")] if "ignore" in values else []
    names = {value: name for name, value in sorted(values.items(), key=lambda p: p[1]) if value}
    if "structures" in recipe:
        return {**recipe, "structures": {"undrawn": ignored, **structures, "names": names}}
    classes = {_class_name(name): value for value, name in names.items()}
    if classes.keys() == USUAL_CLASSES.keys():  # In this order, the measures can use them.
        classes = {name: classes[name] for name in USUAL_CLASSES}
    if len(classes) < len(names):
        raise SettingsError(f"{path} has labels whose names differ only in case or punctuation.")
    return {"undrawn": ignored, **recipe, "classes": classes}
