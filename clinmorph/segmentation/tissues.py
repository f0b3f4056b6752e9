"""Run a tissue model on a scan's slices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.segmentation.calibration import calibrated
from clinmorph.segmentation.slice_stack import neighbours, slice_stack, slices_first
from clinmorph.segmentation.whole_scan import contrast_of, input_maps, network_input
from clinmorph.zoo import Model


@dataclass(frozen=True, eq=False)
class Segmentation:
    """What a scan shows, on the slices that the network saw.

    Attributes:
        stack: those slices, from `slice_stack`.
        classes: the model's names for the last axis of `probabilities`.
        probabilities: uint8 of shape (*grid.shape, classes), in which 255 is certain.
        lesions: each voxel's share of tumour, infarct or the user's mask, from 0 to 1.
    """

    stack: Scan
    classes: tuple[str, ...]
    probabilities: np.ndarray
    lesions: np.ndarray

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    @cached_property
    def likeliest(self) -> np.ndarray:
        """Each voxel's index into `classes`."""
        return self.probabilities.argmax(-1).astype(np.uint8)

    @cached_property
    def atlas_tissues(self) -> np.ndarray:
        """`probabilities` in an atlas's classes. One that an atlas lacks is no part of the brain there."""
        if self.classes == TISSUES:
            return self.probabilities
        merged = np.zeros((*self.grid.shape, len(TISSUES)), np.uint8)
        for index, name in enumerate(self.classes):
            place = merged[..., TISSUES.index(name if name in TISSUES else "background")]
            place += np.minimum(self.probabilities[..., index], 255 - place)
        return merged


def segment_tissues(
    model: Model, scan: Scan, atlas: Atlas, start: Mapping, lesions: np.ndarray | None = None
) -> Segmentation:
    """`start` is the affine step's mapping. `lesions`, a mask on the scan's grid, adds to those found."""
    classes, pixel_mm = tuple(model.settings["classes"]), model.settings["pixel_mm"]
    stack = slice_stack(scan, atlas, start, pixel_mm)
    contrast = contrast_of(stack, atlas, start)
    found = _classified(model, stack, atlas, start, contrast, len(classes) + 1)
    probabilities, shares = calibrated(found, classes, contrast, model.settings.get("calibration", {}))
    if lesions is not None:
        shares = np.maximum(shares, resample(*shrink(lesions, scan.grid, pixel_mm), stack.grid))
    return Segmentation(stack, classes, probabilities, shares)


def _classified(
    model: Model, stack: Scan, atlas: Atlas, affine: Mapping, contrast: np.ndarray, channels: int
) -> np.ndarray:
    """The last channel is the lesion's, apart from the classes. It is 0 for a network that knows none."""
    axis = stack.slice_axis
    assert axis is not None
    grid = slices_first(stack.grid, axis)
    count, height, width = grid.shape
    slices = np.pad(np.moveaxis(stack.data, axis, 0), ((0, 0), (0, -height % 8), (0, -width % 8)))
    padded, triples = Grid(slices.shape, grid.affine), neighbours(grid)
    probabilities = np.zeros((*stack.grid.shape, channels), np.uint8)

    def inputs_of(batch: slice) -> np.ndarray:
        planes = padded.cropped((batch, slice(None), slice(None)))
        inputs = network_input(input_maps(slices[triples[batch]], planes, stack, atlas, affine), contrast)
        return np.moveaxis(inputs[:, : model.input_shape[0]], 1, -1)

    def keep(batch: slice, found: np.ndarray) -> None:
        np.moveaxis(probabilities, axis, 0)[batch, ..., : found.shape[-1]] = found[:, :height, :width]

    model.classify_slices(count, inputs_of, keep)
    return probabilities
