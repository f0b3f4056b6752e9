"""A pretend GPU: CPU tensors whose storage is marked, and that obey CUDA's rules on mixing devices.

It cannot test CUDA's kernels, its autocast or NCCL.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

GPU = torch.device("cuda:0")
# These take a second tensor from anywhere, and leave their result where the first one is.
_FOLLOW_THE_FIRST = {"copy_", "expand_as", "view_as", "__set__", "_has_compatible_shallow_copy_type"}


def is_on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_gpu", False)


class PretendGpu(TorchFunctionMode):
    """`operations` counts what was computed on it."""

    operations = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        on_gpu = any(map(is_on_gpu, tensors))
        if on_gpu and function == Tensor.device.__get__:
            return GPU
        if on_gpu and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")

        if name in ("cpu", "cuda"):
            return _placed(args[0], name == "cuda", tensors)
        if name == "to":
            options = {key: value for key, value in kwargs.items() if key != "copy"}
            device, dtype, _, layout = torch._C._nn._parse_to(*args[1:], **options)
            others = {"memory_format": layout or torch.preserve_format, "copy": kwargs.get("copy", False)}
            on_gpu = is_on_gpu(tensors[-1]) if device is None or len(tensors) > 1 else device.type == "cuda"
            return _placed(args[0].to(dtype or args[0].dtype, **others), on_gpu, tensors)
        if kwargs.get("device") is not None and name != "_parse_to":
            on_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        elif name in _FOLLOW_THE_FIRST:
            on_gpu = is_on_gpu(args[0])
        elif on_gpu:
            self.operations += 1
            _refuse_mixing(name, args, tensors)
        return tree_map_only(Tensor, lambda out: _placed(out, on_gpu, tensors), function(*args, **kwargs))


def _refuse_mixing(name, args, tensors):
    if name in ("__getitem__", "__setitem__") and is_on_gpu(args[0]):  # indices may stay on the CPU
        tensors = [value for value in args[2:] if isinstance(value, Tensor)]
    if any(tensor.ndim and not is_on_gpu(tensor) for tensor in tensors):
        raise RuntimeError(
            f"Expected all tensors to be on the same device in {name}, but found cuda:0 and cpu"
        )


def _placed(tensor, on_gpu, sources):
    if is_on_gpu(tensor) != on_gpu:
        if any(tensor.untyped_storage() is source.untyped_storage() for source in sources):
            tensor = tensor.clone()
        tensor.untyped_storage().on_gpu = on_gpu
    return tensor
