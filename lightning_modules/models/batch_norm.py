"""Batch normalisation over all CPU processes. PyTorch's own `SyncBatchNorm` runs only on GPUs."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch.plugins import LayerSync
from torch import Tensor, nn

_BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d


class CpuBatchNormSync(LayerSync):
    def apply(self, model: nn.Module) -> nn.Module:
        for layer in model.modules():
            if isinstance(layer, _BatchNorm):
                vars(layer)["forward"] = partial(_forward, layer)
        return model

    def revert(self, model: nn.Module) -> nn.Module:
        for layer in model.modules():
            if isinstance(layer, _BatchNorm):
                vars(layer).pop("forward", None)
        return model


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _SumOverRanks.forward(context, gradients[0])


def _forward(layer: Any, features: Tensor) -> Tensor:
    if not layer.training:
        return type(layer).forward(layer, features)
    values = features.float()
    variance, mean = torch.var_mean(values, [0, *range(2, values.ndim)], correction=0)
    variance, mean = variance.double(), mean.double()  # the variance is recovered as a difference
    moments = torch.stack([torch.ones_like(mean), mean, variance + mean**2])
    count, total, squares = _SumOverRanks.apply(moments * (values.numel() // len(mean)))
    mean = total / count
    variance = squares / count - mean**2
    if layer.track_running_stats:
        with torch.no_grad():
            layer.num_batches_tracked += 1
            share = 1 / int(layer.num_batches_tracked) if layer.momentum is None else layer.momentum
            layer.running_mean.lerp_(mean.float(), share)
            layer.running_var.lerp_((variance * count / (count - 1)).float(), share)
    gain = (variance + layer.eps).rsqrt() * (1 if layer.weight is None else layer.weight)
    shift = (0 if layer.bias is None else layer.bias) - mean * gain
    shape = -1, *[1] * (values.ndim - 2)
    return torch.addcmul(shift.float().view(shape), values, gain.float().view(shape)).to(features.dtype)
