"""A small 2D U-Net that finds white-matter hyperintensities on an acquired slice of a FLAIR scan."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.atlas.labels import COMPARTMENTS
from clinmorph.networks.slices import Block, Up

__all__ = ["WmhNet"]

INTENSITY_NAMES = ("slice before", "slice", "slice after", "mirrored slice")


class WmhNet(nn.Module):
    """From (batch, 9, H, W) to the log-odds of a lesion. H and W are multiples of 8.

    The input is four slices on which healthy white matter is 1, then the warped atlas's `COMPARTMENTS`.
    """

    def __init__(self, widths: Sequence[int] = (16, 32, 32, 48)) -> None:
        super().__init__()
        self.widths, self.intensities = list(widths), len(INTENSITY_NAMES)
        self.input_names = [*INTENSITY_NAMES, *(f"atlas: {name}" for name in COMPARTMENTS)]
        self.output_names = ["white-matter hyperintensity"]
        full, half, quarter, eighth = widths
        self.down_full = Block(len(self.input_names), full, layers=1)
        self.down_half = Block(full, half)
        self.down_quarter = Block(half, quarter)
        self.down_eighth = Block(quarter, eighth)
        self.up_quarter = Up(eighth, quarter, layers=1)
        self.up_half = Up(quarter, half, layers=1)
        self.up_full = Up(half, full, layers=1)
        self.scores = nn.Conv2d(full, 1, 1)
        nn.init.constant_(self.scores.bias, -4.0)  # type: ignore[arg-type]  # lesions are rare

    def forward(self, image: Tensor) -> Tensor:
        # A lesion is only a fifth brighter than its surroundings.
        image = torch.cat([4 * (image[:, : self.intensities] - 1), image[:, self.intensities :]], 1)
        full = self.down_full(image.contiguous(memory_format=torch.channels_last))
        half = self.down_half(functional.max_pool2d(full, 2))
        quarter = self.down_quarter(functional.max_pool2d(half, 2))
        eighth = self.down_eighth(functional.max_pool2d(quarter, 2))
        return self.scores(self.up_full(self.up_half(self.up_quarter(eighth, quarter), half), full))
