"""A small 2D U-Net that classifies the tissue of an acquired slice, of any contrast."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

__all__ = ["TissueNet"]

SLICE_CHANNELS, CLASS_COUNT = 3, 16


def _block(inputs: int, outputs: int, layers: int = 2) -> nn.Sequential:
    block = nn.Sequential()
    for width in (inputs, *[outputs] * (layers - 1)):
        convolution = nn.Conv2d(width, outputs, 3, padding=1, bias=False)
        block.extend([convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)])
    return block


class _Up(nn.Module):
    def __init__(self, coarse: int, fine: int, layers: int) -> None:
        super().__init__()
        self.narrow, self.block = nn.Conv2d(coarse, fine, 1), _block(fine, fine, layers)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        return self.block(fine + functional.interpolate(self.narrow(coarse), scale_factor=2.0))


class TissueNet(nn.Module):
    """From (batch, 19, H, W) to a score for each of 16 classes. H and W are multiples of 8.

    The input is a slice between its two neighbours, then the affinely aligned atlas's class
    probabilities. They tell a 2D network where in the head it is.
    """

    def __init__(self, widths: Sequence[int] = (16, 48, 64, 96)) -> None:
        super().__init__()
        self.widths = list(widths)
        full, half, quarter, eighth = widths
        self.slice_channels = SLICE_CHANNELS
        self.down_full = _block(SLICE_CHANNELS, full)
        self.down_half = _block(full + CLASS_COUNT, half)
        self.down_quarter = _block(half, quarter)
        self.down_eighth = _block(quarter, eighth)
        self.up_quarter = _Up(eighth, quarter, layers=1)
        self.up_half = _Up(quarter, half, layers=1)
        self.up_full = _Up(half, full, layers=2)
        self.scores_half = nn.Conv2d(half, CLASS_COUNT, 1)
        self.scores_full = nn.Conv2d(full, CLASS_COUNT, 1)

    def forward(self, image: Tensor) -> Tensor:
        slices = image[:, : self.slice_channels].contiguous(memory_format=torch.channels_last)
        prior = functional.avg_pool2d(image[:, self.slice_channels :], 2)
        full = self.down_full(slices - 1)
        half = self.down_half(torch.cat([functional.max_pool2d(full, 2), prior.to(full.dtype)], 1))
        quarter = self.down_quarter(functional.max_pool2d(half, 2))
        eighth = self.down_eighth(functional.max_pool2d(quarter, 2))
        half = self.up_half(self.up_quarter(eighth, quarter), half)
        # Which structure it is gets decided at half size; the narrow full-size layers only place its edge.
        rough = functional.interpolate(self.scores_half(half), scale_factor=2.0)
        return rough + self.scores_full(self.up_full(half, full))
