"""Dictionary transforms for `monai.transforms.Compose`. They read each MetaTensor's affine."""

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform
from torch import Tensor

from brainseg_torch.io.images import channel_axis
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.transforms.warning import segment_with_warnings


def _like(image: MetaTensor, values: Tensor) -> MetaTensor:
    shape = list(image.shape)
    if len(shape) == 4:  # Echoes have become one channel.
        shape[channel_axis(image)] = 1
    values = values.reshape(shape).to(image.device)
    return MetaTensor(values, meta=dict(image.meta), applied_operations=[*image.applied_operations])


class _ModelTransform(MapTransform):
    def __init__(
        self, keys: KeysCollection, model: Segmenter | None = None, allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.model = model or load_model()


class Segmentd(_ModelTransform):
    """Add the labels of each key's image under `<key>_labels`."""

    __init__ = _ModelTransform.__init__  # Or early Pythons 3.11 show the signature of `__new__`.

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        return dict(data) | {
            f"{key}_labels": _like(data[key], segment_with_warnings(data[key], self.model).labels)
            for key in self.key_iterator(data)
        }


class CorrectBiasd(_ModelTransform):
    """Divide each key's image by its bias field."""

    __init__ = _ModelTransform.__init__

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        return dict(data) | {
            key: _like(data[key], segment_with_warnings(data[key], self.model).corrected)
            for key in self.key_iterator(data)
        }
