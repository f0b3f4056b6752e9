"""Find what a scan's grid holds but the scanner never saw: the padding of a scan that was resampled."""

from dataclasses import replace

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.solvers.atlas_views import views_of

_PATCH_VOXELS = 8


def find_padding(scan: Scan, atlas: Atlas, affine: Mapping) -> np.ndarray | None:
    """The blank voxels that reach in from the ends of the stack, if they hide some of a head's brain.

    In a skull-stripped scan the same would be its background, so that has none.
    """
    axis, side = _slice_axis(scan), _PATCH_VOXELS
    slices = np.moveaxis(scan.data, axis, 0)
    count, rows, columns = len(slices), slices.shape[1] // side, slices.shape[2] // side
    if not rows or not columns:
        return None
    patches = slices[:, : rows * side : 2, : columns * side : 2].reshape(count, rows, side // 2, columns, -1)
    is_flat = (patches == patches[:, :, :1, :, :1]).all((2, 4))
    middles = [slice(side // 2, n * side, side) for n in (rows, columns)]
    middles.insert(axis, slice(None))
    nearness = np.moveaxis(resample(*views_of(atlas).nearness, scan.grid.cropped(middles), affine), axis, 0)
    blanks = patches[:, :, 0, :, 0][_from_the_ends(is_flat) & (nearness > 0.5)]
    if not len(blanks) or views_of(atlas).is_stripped(scan, affine):
        return None
    return np.moveaxis(_from_the_ends(np.isin(slices, np.unique(blanks))), 0, axis)


def without_padding(scan: Scan, padding: np.ndarray) -> Scan:
    """The scan with no weight there. The nearest acquired slice fills it, as at the end of any stack."""
    axis, data = _slice_axis(scan), scan.data.copy()
    slices, is_seen = np.moveaxis(data, axis, 0), np.moveaxis(~padding, axis, 0)
    first, last = is_seen.argmax(0), len(slices) - 1 - is_seen[::-1].argmax(0)
    slices[:] = np.take_along_axis(slices, np.arange(len(slices))[:, None, None].clip(first, last), 0)
    return replace(scan, data=data, weights=~padding if scan.weights is None else scan.weights * ~padding)


def _slice_axis(scan: Scan) -> int:
    """A field of view is convex, so without slices any axis serves."""
    return scan.slice_axis or 0


def _from_the_ends(mask: np.ndarray) -> np.ndarray:
    return np.logical_and.accumulate(mask) | np.logical_and.accumulate(mask[::-1])[::-1]
