"""A labelled scan as a torchio subject."""

import torchio as tio
from torch import Tensor

from brainseg_torch.io.subjects import Subject
from brainseg_torch.lightning.cohorts.labels import on_scan, read_labels
from brainseg_torch.lightning.cohorts.sources import inputs_of
from brainseg_torch.lightning.recipe import Recipe


def load_subject(subject: Subject, recipe: Recipe) -> tio.Subject:
    """Channels `image0`, `image1` and so on, `label`, and `mask` and `lesion` if it has them."""
    inputs = inputs_of(subject)
    volumes, affine = [image.volume for image in inputs.images], inputs.images[0].volume.affine
    images = {
        f"image{channel}": tio.ScalarImage(tensor=volume.data, affine=volume.affine.numpy())
        for channel, volume in enumerate(volumes)
    }
    maps: dict[str, Tensor | None] = {"mask": inputs.mask, "lesion": inputs.lesion}
    maps["label"] = on_scan(read_labels(subject, recipe.numbering()), volumes[0], subject)
    for name, values in maps.items():
        if values is not None:
            images[name] = tio.LabelMap(tensor=values[None].short(), affine=affine.numpy())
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
