"""A small 2D U-Net that classifies the tissue of an acquired slice, of any contrast."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.atlas.labels import TISSUES

__all__ = ["TissueNet"]

SLICE_CHANNELS, CLASS_COUNT = 3, 16
_CONTRAST_NAMES = [
    f"percentile {percent} of the scan under the atlas's {region}"
    for region in ("ventricles", "white matter", "cortex", "surface")
    for percent in (10, 50, 90)
]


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


class _Contrast(nn.Module):
    """Scales and shifts each channel by what the scan's contrast is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(len(_CONTRAST_NAMES), 48, 1), nn.ReLU(), nn.Conv2d(48, 2 * width, 1)
        )

    def forward(self, features: Tensor, contrast: Tensor) -> Tensor:
        gain, shift = self.layers(2 * (contrast - 1)).chunk(2, 1)
        return torch.addcmul(shift, features, 1 + gain)


class TissueNet(nn.Module):
    """From (batch, 19, H, W) to a score for each of 16 classes. H and W are multiples of 8.

    The input is a slice between its two neighbours, then the affinely aligned atlas's class
    probabilities. They tell a 2D network where in the head it is.

    Args:
        whole_scan: the input has 13 more channels: the mirrored slice, and 12 numbers that give the scan's
            contrast, each the same at every pixel. The output has one more: the log-odds of a lesion.
    """

    def __init__(self, widths: Sequence[int] = (16, 48, 64, 96), whole_scan: bool = False) -> None:
        super().__init__()
        self.widths = list(widths)
        full, half, quarter, eighth = widths
        self.whole_scan, self.slice_channels, self.class_count = whole_scan, SLICE_CHANNELS, CLASS_COUNT
        self.input_names = ["slice before", "slice", "slice after", *(f"atlas: {name}" for name in TISSUES)]
        self.input_names += ["mirrored slice", *_CONTRAST_NAMES] * whole_scan
        self.output_names = [*TISSUES, *["lesion"] * whole_scan]
        self.first = _block(SLICE_CHANNELS + 1, full, layers=1) if whole_scan else None
        self.contrast_full = _Contrast(full) if whole_scan else None
        self.contrast_half = _Contrast(half) if whole_scan else None
        self.down_full = _block(full, full, layers=1) if whole_scan else _block(SLICE_CHANNELS, full)
        self.down_half = _block(full + CLASS_COUNT, half)
        self.down_quarter = _block(half, quarter)
        self.down_eighth = _block(quarter, eighth)
        self.up_quarter = _Up(eighth, quarter, layers=1)
        self.up_half = _Up(quarter, half, layers=1)
        self.up_full = _Up(half, full, layers=2)
        self.scores_half = nn.Conv2d(half, len(self.output_names), 1)
        self.scores_full = nn.Conv2d(full, len(self.output_names), 1)

    def forward(self, image: Tensor) -> Tensor:
        slices, mirror = image[:, : self.slice_channels], self.slice_channels + self.class_count
        prior = functional.avg_pool2d(image[:, self.slice_channels : mirror], 2)
        contrast = image[:, mirror + 1 :, :1, :1]
        if self.first is not None and self.contrast_full is not None:
            slices = torch.cat([slices, image[:, mirror : mirror + 1]], 1) - 1
            slices = self.contrast_full(
                self.first(slices.contiguous(memory_format=torch.channels_last)), contrast
            )
        else:
            slices = slices.contiguous(memory_format=torch.channels_last) - 1
        full = self.down_full(slices)
        half = self.down_half(torch.cat([functional.max_pool2d(full, 2), prior.to(full.dtype)], 1))
        if self.contrast_half is not None:
            half = self.contrast_half(half, contrast)
        quarter = self.down_quarter(functional.max_pool2d(half, 2))
        eighth = self.down_eighth(functional.max_pool2d(quarter, 2))
        half = self.up_half(self.up_quarter(eighth, quarter), half)
        # Which structure it is gets decided at half size; the narrow full-size layers only place its edge.
        rough = functional.interpolate(self.scores_half(half), scale_factor=2.0)
        return rough + self.scores_full(self.up_full(half, full))


class WithProbabilities(nn.Module):
    """A TissueNet's scores, then its probabilities as uint8 with channels last."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        scores = self.network(image)
        last = scores.permute(0, 2, 3, 1)
        found = torch.cat([last[..., :CLASS_COUNT].softmax(-1), last[..., CLASS_COUNT:].sigmoid()], -1)
        return scores, (255 * found + 0.5).to(torch.uint8)
