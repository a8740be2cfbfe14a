"""Run a `UNet` on whole heads: with a CPU's quickest kernels, in slabs, and in padded batches.

None of this changes what the network computes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.backends import mkldnn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from brainseg_torch.core.morphology import Box
from brainseg_torch.core.threads import in_threads
from brainseg_torch.nn.layers import LEAK, UNet, padded_to_multiple

SLAB_PLANES = 4  # So many planes of the last layer fit the CPU's cache.
ONES, TWOS, ZEROS = (1, 1, 1), (2, 2, 2), (0, 0, 0)


def channels_last(batch: Tensor) -> Tensor:
    return batch.contiguous(memory_format=torch.channels_last_3d)


def _convolved(data: Tensor, weight: Tensor, bias: Tensor, *geometry: Any) -> Tensor:
    """For a batch of one with few channels or slices, torch would pick a slow kernel."""
    stride, padding, dilation, groups = geometry
    if weight.shape[2:] == ONES and geometry == (ONES, ZEROS, ONES, 1):
        # This also puts the channels first, where a softmax over them is quickest.
        matrices = weight.flatten(1).expand(len(data), -1, -1)
        return torch.baddbmm(bias[:, None], matrices, data.flatten(2)).unflatten(2, data.shape[2:])
    if data.dtype == torch.float64 or isinstance(padding, str) or not mkldnn.is_available():
        return torch.conv3d(data, weight, bias, *geometry)
    dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else data.dtype
    if min(data.shape[2:]) < weight.shape[2]:  # There, oneDNN's gradients in bfloat16 are garbage.
        dtype = torch.float32
    data, weight, bias = (each.to(dtype) for each in (data, weight, bias))
    return torch.mkldnn_convolution(data, weight, bias, padding, stride, dilation, groups)


def _enlarged(data: Tensor, weight: Tensor, bias: Tensor, *geometry: Any) -> Tensor:
    """A transposed convolution whose kernel is as wide as its stride is one matrix product."""
    if weight.shape[2:] != TWOS or geometry != (TWOS, ZEROS, ZEROS, 1, ONES):
        return torch.conv_transpose3d(data, weight, bias, *geometry)
    batch, _, x, y, z = data.shape
    kernel = weight.permute(2, 3, 4, 1, 0).flatten(0, 3)
    blocks = functional.linear(data.movedim(1, 4), kernel, bias.repeat(8))
    cells = blocks.unflatten(4, (2, 2, -1)).permute(0, 1, 4, 2, 5, 3, 6)
    return cells.reshape(batch, 2 * x, 2 * y, 2 * z, -1).movedim(4, 1)


class QuickKernels(TorchFunctionMode):
    """Within this context, 3D convolution layers on the CPU take the quickest way."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_layer = len(args) >= 7 and not kwargs and isinstance(args[2], Tensor)
        if is_layer and func is torch.conv3d and args[0].is_cpu:
            return _convolved(*args)
        if is_layer and func is torch.conv_transpose3d and args[0].is_cpu:
            return _enlarged(*args)
        return func(*args, **(kwargs or {}))


class PaddedBatch(TorchFunctionMode):
    """Tensors (C, ...) of several shapes as one batch, `data`, with zeros at their ends.

    Within this context, convolutions read zeros there at every level, as they do beyond a tensor
    that is given alone. So no item's result depends on the others.
    """

    def __init__(self, items: Sequence[Tensor]) -> None:
        super().__init__()
        self.shapes = [item.shape[1:] for item in items]
        self.data, self.own = channels_last(items[0][None]), None
        if len(items) == 1:
            return
        shape = [max(sizes) for sizes in zip(*self.shapes, strict=True)]

        def padded(item: Tensor) -> Tensor:
            x, y, z = (whole - own for whole, own in zip(shape, item.shape[1:], strict=True))
            return functional.pad(item, (0, z, 0, y, 0, x))

        self.data = channels_last(torch.stack([padded(item) for item in items]))
        if len(set(self.shapes)) > 1:
            self.own = torch.stack([padded(torch.ones_like(item[:1])) for item in items])

    def cleared(self, features: Tensor) -> Tensor:
        """Features (B, C, ...) of any level, with zeros in the padding."""
        if self.own is None:
            return features
        step = self.own.shape[2] // features.shape[2]
        return features * self.own[..., ::step, ::step, ::step].to(features.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.conv3d, torch.mkldnn_convolution) and args[1].shape[2] == 3:
            return func(self.cleared(args[0]), *args[1:], **kwargs)
        if func is functional.interpolate and self.own is not None:  # It repeats an item's edge.
            both = args[0], torch.ones_like(args[0][:, :1])
            total, weight = (func(self.cleared(each), *args[1:], **kwargs) for each in both)
            return total / weight.clamp_min(0.1)
        return func(*args, **kwargs)


def may_run_in_slabs(network: nn.Module, inputs: Tensor) -> bool:
    """Slabs pay on a CPU, without gradients. A hook must see its layer's whole output."""
    hooks = (part._forward_hooks or part._forward_pre_hooks for part in network.modules())
    return inputs.is_cpu and not torch.is_grad_enabled() and not any(hooks)


def before_last_layer(unet: UNet, inputs: Tensor) -> list[Tensor]:
    """`unet.features`, with the last layer's input in place of the finest. It records no gradient.

    The finest level is the largest, so it is changed in place, a plane at a time.
    """
    inputs = channels_last(padded_to_multiple(inputs, unet.unit, unet.fill))
    with QuickKernels():
        skip = functional.leaky_relu_(unet.stem(inputs), LEAK)
        coarser = unet.coarser_features(skip)
        for planes, plane in zip(skip.split(2, 2), coarser[0].split(1, 2), strict=True):
            planes.add_(unet.up[0](plane))
    return [skip, *coarser]


def _outputs_in(unet: UNet, merged: Tensor, box: Box) -> Tensor:
    """The U-Net's outputs in a box, computed from no more of `merged` than they need."""
    x, y, z = (slice(max(part.start - 1, 0), part.stop + 1) for part in box)
    sizes = zip(reversed(box), reversed(merged.shape[2:]), strict=True)
    ends = [int(at_edge) for part, size in sizes for at_edge in (not part.start, part.stop == size)]
    read = functional.pad(merged[..., x, y, z], ends) if any(ends) else merged[..., x, y, z]
    last: Any = cast(nn.Sequential, unet.decode[0])[0]
    features = _convolved(channels_last(read), last.weight, last.bias, ONES, ZEROS, ONES, 1)
    with QuickKernels():
        return unet.head(functional.leaky_relu_(features, LEAK))


def in_slabs(
    unet: UNet, merged: Tensor, shape: Sequence[int], finish: Callable[[Tensor, Box], Any]
) -> Iterator[tuple[slice, Any]]:
    """For each slab of a `shape`: its planes, and what `finish` makes of the outputs in it.

    `merged` comes from `before_last_layer`. The slabs are shared among threads, and the last layer
    is never held whole.
    """
    x, y, z = shape
    slabs = [slice(at, min(at + SLAB_PLANES, x)) for at in range(0, x, SLAB_PLANES)]

    def within(planes: slice) -> Any:
        box = planes, slice(0, y), slice(0, z)
        return finish(_outputs_in(unet, merged, box), box)

    return zip(slabs, in_threads(within, slabs, merged), strict=True)
