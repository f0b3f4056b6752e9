"""A scan's acquired slices, as the tissue network sees them in training and in use."""

from dataclasses import replace

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.intensity import black_level
from clinmorph.geometry.slice_gains import with_even_slices
from clinmorph.solvers.atlas_views import views_of
from clinmorph.solvers.refinement.fit import working_part

PIXEL_MM = 1.5
BRIGHTEST = 3.0
_CLOSEST_SLICES_MM = 2.0
_NEIGHBOUR_MM = 5.0
_STRIDE = 3  # odd, so that interleaved slices count alike


def slice_stack(scan: Scan, atlas: Atlas, affine: Mapping, pixel_mm: float = PIXEL_MM) -> Scan:
    """The slices through the brain, in the atlas's axis order, with the brain at 1."""
    scan = with_even_slices(working_part(scan, atlas, affine))
    axis = 2 if scan.slice_axis is None else scan.slice_axis
    spacing_mm = np.full(3, float(pixel_mm))
    spacing_mm[axis] = max(scan.grid.spacing_mm[axis], _CLOSEST_SLICES_MM)
    target = scan.grid.with_spacing(spacing_mm)

    def resized(volume: np.ndarray) -> np.ndarray:
        volume, grid = shrink(volume, scan.grid, spacing_mm)
        return volume if grid.matches(target) else resample(volume, grid, target, fill=volume.min())

    data = brain_at_one(resized(scan.data), target, atlas, affine)
    weights = None if scan.weights is None else resized(scan.weights)
    return replace(scan, data=data, grid=target, slice_axis=axis, weights=weights)


def brain_at_one(data: np.ndarray, grid: Grid, atlas: Atlas, affine: Mapping) -> np.ndarray:
    """Intensities from 0 to `BRIGHTEST`, with the median under the atlas's brain at 1."""
    some = np.s_[::_STRIDE, ::_STRIDE, ::_STRIDE]
    brain = data[some][resample(*views_of(atlas).nearness, grid.cropped(some), affine) > 0.5]
    black = black_level(data)
    level = np.median(brain if len(brain) else data) - black
    scaled = (data - black) / np.float32(max(level, 1e-3 * np.ptp(data[some]), 1e-30))
    return np.clip(scaled, 0, BRIGHTEST, out=scaled)


def slices_first(grid: Grid, axis: int) -> Grid:
    """The grid of `np.moveaxis(array, axis, 0)`."""
    order = [axis, *(other for other in range(3) if other != axis)]
    return Grid(tuple(grid.shape[a] for a in order), grid.affine[:, [*order, 3]])


def neighbours(grid: Grid) -> np.ndarray:
    """For each slice of a slices-first grid, the indices of the one before, itself and the one after."""
    step = max(1, round(_NEIGHBOUR_MM / grid.spacing_mm[0]))
    return np.clip(np.arange(grid.shape[0])[:, None] + [-step, 0, step], 0, grid.shape[0] - 1)
