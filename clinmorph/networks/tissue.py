"""A small 2D U-Net that classifies the tissue of an acquired slice, of any contrast."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.atlas.labels import TISSUES
from clinmorph.networks.slices import Block, Up

__all__ = ["TissueNet"]

SLICE_CHANNELS = 3
_MIRRORED = SLICE_CHANNELS + len(TISSUES)
_EDGE_FILTERS = 6
_CONTRAST_NAMES = [
    f"percentile {percent} of the scan under the atlas's {region}"
    for region in ("ventricles", "white matter", "cortex", "surface")
    for percent in (10, 50, 90)
]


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


class _Edges(nn.Module):
    """Enlarges the U-Net's scores, and moves their borders to the slice's own edges, as a guided filter does.

    The U-Net says at each place what a brighter pixel would mean. So the fine level is a few products.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.gains = nn.Conv2d(width, _EDGE_FILTERS, 1)
        self.filters = nn.Conv2d(1, _EDGE_FILTERS, 5, padding=2, bias=False)
        self.scores = nn.Conv2d(_EDGE_FILTERS, outputs, 1, bias=False)
        nn.init.zeros_(self.scores.weight)

    def forward(self, scores: Tensor, features: Tensor, detail: Tensor) -> Tensor:
        size = list(detail.shape[2:])
        edges = _resized(self.gains(features), size) * self.filters(4 * detail)
        return _resized(scores, size) + self.scores(edges)


class TissueNet(nn.Module):
    """From (batch, channels, H, W) to a score for each of its `classes`. H and W are multiples of 8.

    The input is a slice between its two neighbours, then the affinely aligned atlas's class
    probabilities. They tell a 2D network where in the head it is.

    Args:
        whole_scan: the input has 13 more channels: the mirrored slice, and 12 numbers that give the scan's
            contrast, each the same at every pixel. The output has one more: the log-odds of a lesion.
        segmenter: with `whole_scan`. The pixels are 1 mm, not 1.5; the fluid about the brain is a class; and
            a last input channel says how near the atlas's brain is, also where none of its tissues reach.
    """

    def __init__(
        self, widths: Sequence[int] = (16, 48, 64, 96), whole_scan: bool = False, segmenter: bool = False
    ) -> None:
        super().__init__()
        if segmenter and not whole_scan:
            raise ValueError("a segmenter needs whole_scan")
        self.widths = list(widths)
        full, half, quarter, eighth = widths
        self.whole_scan, self.segmenter = whole_scan, segmenter
        self.classes = [*TISSUES, *["fluid"] * segmenter]
        self.pixel_mm = 1.0 if segmenter else 1.5
        self.input_names = ["slice before", "slice", "slice after", *(f"atlas: {name}" for name in TISSUES)]
        self.input_names += ["mirrored slice", *_CONTRAST_NAMES] * whole_scan
        self.input_names += ["atlas: nearness of the brain"] * segmenter
        self.output_names = [*self.classes, *["lesion"] * whole_scan]
        # An attribute, as TorchScript reads no global.
        self.channel_bounds = SLICE_CHANNELS, _MIRRORED, _MIRRORED + 1 + len(_CONTRAST_NAMES)
        self.first = Block(SLICE_CHANNELS + 1, full, layers=1) if whole_scan else None
        self.contrast_full = _Contrast(full) if whole_scan else None
        self.contrast_half = _Contrast(half) if whole_scan else None
        self.down_full = Block(full, full, layers=1) if whole_scan else Block(SLICE_CHANNELS, full)
        self.down_half = Block(full + len(TISSUES), half)
        self.down_quarter = Block(half, quarter)
        self.down_eighth = Block(quarter, eighth)
        self.up_quarter = Up(eighth, quarter, layers=1)
        self.up_half = Up(quarter, half, layers=1)
        self.up_full = Up(half, full, layers=2)
        self.scores_half = nn.Conv2d(half, len(self.output_names), 1)
        self.scores_full = nn.Conv2d(full, len(self.output_names), 1)
        self.edges = _Edges(full, len(self.output_names)) if segmenter else None

    def forward(self, image: Tensor) -> Tensor:
        first_prior, mirrored, after_contrast = self.channel_bounds
        slices, contrast = image[:, :first_prior], image[:, mirrored + 1 : after_contrast, :1, :1]
        slices = torch.cat([slices, image[:, mirrored : mirrored + 1]], 1) if self.whole_scan else slices
        slices = slices.contiguous(memory_format=torch.channels_last) - 1
        if self.edges is None:
            return self._u_net(slices, functional.avg_pool2d(image[:, first_prior:mirrored], 2), contrast)[0]
        size = [(5 * count + 32) // 64 * 8 for count in image.shape[2:]]  # a multiple of 8, at about 1.6 mm
        coarse, half_size = _resized(slices, size), [count // 2 for count in size]
        # The nearness takes the place of the atlas's background, which is blank.
        parts = [image[:, -1:], image[:, first_prior + 1 : mirrored]]
        prior = torch.cat([_resized(part, half_size) for part in parts], 1)
        detail = slices[:, 1:2] - _resized(coarse[:, 1:2], list(image.shape[2:]))
        scores, features = self._u_net(coarse, prior, contrast)
        return self.edges(scores, features, detail)

    def _u_net(self, slices: Tensor, prior: Tensor, contrast: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the last features. `prior` is of half the size."""
        if self.first is not None and self.contrast_full is not None:
            slices = self.contrast_full(self.first(slices), contrast)
        full = self.down_full(slices)
        prior = prior.to(full.dtype).contiguous(memory_format=torch.channels_last)
        half = self.down_half(torch.cat([functional.max_pool2d(full, 2), prior], 1))
        if self.contrast_half is not None:
            half = self.contrast_half(half, contrast)
        quarter = self.down_quarter(functional.max_pool2d(half, 2))
        eighth = self.down_eighth(functional.max_pool2d(quarter, 2))
        half = self.up_half(self.up_quarter(eighth, quarter), half)
        # Which structure it is gets decided at half size; the narrow full-size layers only place its edge.
        rough, full = (
            functional.interpolate(self.scores_half(half), scale_factor=2.0),
            self.up_full(half, full),
        )
        return rough + self.scores_full(full), full


def _resized(image: Tensor, size: list[int]) -> Tensor:
    return functional.interpolate(image, size, mode="bilinear")
