"""Predict each head once. The prior network is most of a segmentation's time at any voxel size."""

from collections import OrderedDict
from functools import wraps

import torch

from brainseg_torch.core.precision import must_be_smooth
from brainseg_torch.models.files import digest

KEPT = 8  # Each takes about 150 MB.
_found = OrderedDict()


def _is_plain(model, image):
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), must_be_smooth()
    is_hooked = any(part._forward_hooks for part in model.prior_network.modules())
    return (
        image.data.is_cpu and type(image.data) is torch.Tensor and not any(modes) and not is_hooked
    )


def remembering(predict):
    """`Segmenter.predict`, which gives a copy of its last answer to equal voxels and weights."""

    @wraps(predict)
    def recall(model, image, mask=None, lesion=None):
        if not _is_plain(model, image):
            return predict(model, image, mask, lesion)
        given = {"image": image.data, "affine": image.affine, "mask": mask, "lesion": lesion}
        given = {name: each for name, each in given.items() if each is not None}
        weights = {**model.localiser.state_dict(), **model.prior_network.state_dict()}
        key = digest(given | weights), image.shape
        _found[key] = _found.pop(key, None) or predict(model, image, mask, lesion)
        if len(_found) > KEPT:
            _found.popitem(last=False)
        brain, maps = _found[key]
        return brain.clone(), type(maps)(*(each.with_data(each.data.clone()) for each in maps))

    return recall
