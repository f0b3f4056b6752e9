"""Run a tissue model on a scan's slices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.runtime.parallel import run_ranges
from clinmorph.segmentation.calibration import calibrated
from clinmorph.segmentation.slice_stack import neighbours, slice_stack, slices_first
from clinmorph.segmentation.whole_scan import contrast_of, input_maps, network_input
from clinmorph.solvers.atlas_views import views_of
from clinmorph.zoo import Model

_NEAR_MM = 8.0  # across the slices, for what the affine step leaves unmatched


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
        parts = run_ranges(lambda start, stop: self.probabilities[start:stop].argmax(-1), self.grid.shape[0])
        return np.concatenate(parts, dtype=np.uint8, casting="unsafe")

    @cached_property
    def tissue_of_class(self) -> np.ndarray:
        """Each class's index into `TISSUES`. One that an atlas lacks is no part of the brain there."""
        return np.array([TISSUES.index(name) if name in TISSUES else 0 for name in self.classes], np.uint8)

    @cached_property
    def atlas_tissues(self) -> np.ndarray:
        """`probabilities` in an atlas's classes."""
        if self.classes == TISSUES:
            return self.probabilities
        first = len(TISSUES) if self.classes[: len(TISSUES)] == TISSUES else 0  # those are copied at once
        merged = np.zeros((*self.grid.shape, len(TISSUES)), np.uint8)
        merged[..., :first] = self.probabilities[..., :first]
        for index in range(first, len(self.classes)):
            place = merged[..., self.tissue_of_class[index]]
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
    outline = grid.to_voxel(affine.inverse()(views_of(atlas).outline_mm))
    probabilities = np.zeros((*stack.grid.shape, channels), np.uint8)
    probabilities[..., 0] = 255

    def inputs_of(batch: slice) -> np.ndarray:
        rows, columns = _about_the_brain(outline, padded, batch)
        planes = padded.cropped((batch, rows, columns))
        maps = input_maps(slices[triples[batch], rows, columns], planes, stack, atlas, affine)
        return np.moveaxis(network_input(maps, contrast)[:, : model.input_shape[0]], 1, -1)

    def keep(batch: slice, found: np.ndarray) -> None:
        place = np.moveaxis(probabilities, axis, 0)[batch, *_about_the_brain(outline, padded, batch)]
        place[..., : found.shape[-1]] = found[:, : place.shape[1], : place.shape[2]]

    model.classify_slices(count, inputs_of, keep)
    return probabilities


def _about_the_brain(outline: np.ndarray, grid: Grid, batch: slice) -> list[slice]:
    """The rows and columns that enclose the outline's voxels near these slices, in multiples of 8."""
    apart = np.abs(outline[:, 0] - outline[:, 0].clip(batch.start, batch.stop - 1)) * grid.spacing_mm[0]
    near = outline[apart <= apart.min() + _NEAR_MM, 1:]
    sizes = np.minimum(8 * np.ceil(np.ptp(near, axis=0) / 8 + 1), grid.shape[1:]).astype(int)
    firsts = np.rint((near.min(0) + near.max(0) - sizes) / 2).clip(0, grid.shape[1:] - sizes).astype(int)
    return list(map(slice, firsts, firsts + sizes))
