"""Run the slow steps once for each head. Their time does not depend on its voxel size."""

import copy
from collections import OrderedDict
from functools import wraps

import torch
from torch import Tensor, nn

from brainseg_torch.core.precision import must_be_smooth
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.files import digest


def _leaves(value):
    """The tensors and the plain values that a step's result depends on."""
    if isinstance(value, nn.Module):  # The model, of which those steps use the networks.
        value = [*value.localiser.state_dict().values(), *value.prior_network.state_dict().values()]
    if isinstance(value, Volume):
        value = value.data, value.affine
    return (
        [x for each in value for x in _leaves(each)] if isinstance(value, list | tuple) else [value]
    )


def _is_plain(arguments, tensors):
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), must_be_smooth()
    models = [each for each in arguments if isinstance(each, nn.Module)]
    is_hooked = any(part._forward_hooks for each in models for part in each.prior_network.modules())
    return all(t.is_cpu and type(t) is Tensor for t in tensors) and not any(modes) and not is_hooked


def remembering(step, kept):
    """The step, which gives a copy of one of its last answers to equal voxels and weights."""
    found = OrderedDict()

    @wraps(step)
    def recall(*arguments, **named):
        leaves = _leaves(arguments)
        tensors = {str(n): each for n, each in enumerate(leaves) if isinstance(each, Tensor)}
        if named or not _is_plain(arguments, tensors.values()):
            return step(*arguments, **named)
        key = digest(tensors), repr([getattr(each, "shape", each) for each in leaves])
        found[key] = found.pop(key, None) or step(*arguments)
        if len(found) > kept:
            found.popitem(last=False)
        return copy.deepcopy(found[key])

    return recall
