"""Transforms for `torchio.Compose`."""

from typing import Any

import torchio as tio

from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.transforms.warning import segment_with_warnings


class Segment(tio.Transform):
    """Add a `LabelMap` named `<image>_labels` for each intensity image of a subject."""

    def __init__(self, model: Segmenter | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.model = model or load_model()

    def apply_transform(self, subject: tio.Subject) -> tio.Subject:
        for name, image in subject.get_images_dict(True, self.include, self.exclude).items():
            labels = segment_with_warnings(image, self.model).labels[None].cpu()
            subject.add_image(tio.LabelMap(tensor=labels, affine=image.affine), f"{name}_labels")
        return subject


class CorrectBias(tio.IntensityTransform):
    """Divide each intensity image by its bias field."""

    def __init__(self, model: Segmenter | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.model = model or load_model()

    def apply_transform(self, subject: tio.Subject) -> tio.Subject:
        for image in self.get_images(subject):
            image.set_data(segment_with_warnings(image, self.model).corrected.cpu())
        return subject
