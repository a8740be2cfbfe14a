"""A device that computes on the CPU, and raises wherever CUDA or Apple's MPS would.

Its tensors report the device `meta`, which every build of torch has, and wrap a CPU tensor. So
torch itself refuses `numpy()`, and autograd puts each step of a backward pass on its own device.
"""

import sys
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
NO_KERNEL_ON_MPS = {"mode", "take", "linalg_lu_solve"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("MPS has no float64.")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = Tensor._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    def __repr__(self):
        return f"OnDevice({tuple(self.shape)}, {self.dtype})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _compute(operation, args, kwargs or {})


def _check(name, args, tensors):
    if name in NO_KERNEL_ON_MPS:
        raise NotImplementedError(f"MPS has no {name}.")
    if name in INDEXING and isinstance(args[0], OnDevice):
        tensors = [args[0], *args[2:3]]  # Its indices may be on the CPU.
    if name != "copy_" and any(each.is_cpu and each.ndim for each in tensors):
        raise RuntimeError(f"{name} got tensors on two devices.")


def _mapped(function, nested):
    """Over the tensors in arguments or results. Several times faster than torch's `tree_map`."""
    if isinstance(nested, Tensor):
        return function(nested)
    if isinstance(nested, dict):
        return {name: _mapped(function, each) for name, each in nested.items()}
    is_sequence = isinstance(nested, list | tuple)
    return type(nested)([_mapped(function, each) for each in nested]) if is_sequence else nested


def _compute(operation, args, kwargs):
    tensors = []
    _mapped(tensors.append, (args, kwargs))
    owners = {id(each.held): each for each in tensors if isinstance(each, OnDevice)}
    stays = bool(owners) if kwargs.get("device") is None else kwargs["device"] == DEVICE
    if not owners and not stays:
        return operation(*args, **kwargs)
    if owners:
        _check(operation.overloadpacket.__name__, args, tensors)
    if stays and kwargs.get("generator") is not None:
        raise RuntimeError("A generator on the CPU cannot draw on the device.")
    kwargs = kwargs | ({"device": CPU} if "device" in kwargs else {})
    held_args, held_kwargs = _mapped(lambda each: getattr(each, "held", each), (args, kwargs))
    result = operation(*held_args, **held_kwargs)
    if torch.Tag.inplace_view in operation.tags:  # Such as `squeeze_`: the wrapper must follow.
        with no_dispatch():
            operation(*args, **kwargs)
    owners |= {id(each): each for each in tensors}  # What is changed in place stays where it is.

    def placed(each):
        return owners[id(each)] if id(each) in owners else OnDevice(each) if stays else each

    return _mapped(placed, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _compute(operation, args, kwargs or {})


class _PythonValues(TorchFunctionMode):
    """torch drops the numbers and lists that it is asked to put on `meta`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name in ("tensor", "as_tensor") and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if args and isinstance(first := args[0], OnDevice):
            if name == "new_tensor":
                return torch.tensor(args[1], dtype=kwargs.get("dtype", first.dtype)).to(DEVICE)
            if name in ("__getitem__", "__setitem__"):
                index = args[1] if isinstance(args[1], tuple) else (args[1],)
                index = tuple(torch.tensor(i) if isinstance(i, list) else i for i in index)
                values = (torch.as_tensor(v, dtype=first.dtype) for v in args[2:])
                args = first, index, *values
        return function(*args, **kwargs)


def _forget_tensors():
    """Caches must not mix these with the empty tensors that other tests put on `meta`."""
    for name, module in list(sys.modules.items()):
        for function in vars(module).values() if name.startswith("brainseg_torch") else ():
            if hasattr(function, "cache_clear"):
                function.cache_clear()


@contextmanager
def pretended_gpu():
    """In this thread, `DEVICE` holds values."""
    _forget_tensors()
    try:
        with _PythonValues(), _Factories():
            yield
    finally:
        _forget_tensors()
