"""Both visits in one space halfway between them, and equally blurred, so that neither is favoured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from clinmorph.change.bias import log_gain, robust_fit, some_voxels
from clinmorph.change.timepoint import FINE_MM, Timepoint
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import Banded, centres_on, filter_axes, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.rotations import nearest_rotation

_VOXEL_MM3 = 9.0
_MARGIN_MM = 12.0  # holds the skull
_VOXELS = 30_000
_BLUR_MM = 0.8
_PROFILE_SLICES = 0.26  # the standard deviation of a slab that is nine tenths of the spacing thick


@dataclass(frozen=True, eq=False)
class Halfway:
    """The space in which two visits are compared. Its origin is the middle of the head, and its axes are RAS.

    Attributes:
        to_visits: for each visit, the rigid mapping from this space to its own.
        images: each visit's in this space, on a grid that is fine enough to be interpolated.
        tissue, ventricles, inside: each voxel's share of them, as the mean of the visits. The last is all
            that the skull holds.
        seen: where both scans have data.
    """

    grid: Grid
    to_visits: tuple[Mapping, Mapping]
    images: tuple[Scan, Scan]
    tissue: np.ndarray
    ventricles: np.ndarray
    inside: np.ndarray
    seen: np.ndarray

    @cached_property
    def compared(self) -> np.ndarray:
        """What both scans show, too far inside the skull for it to blur into that."""
        return (smooth(self.inside, self.grid, self.grid.spacing_mm) > 0.96) & self.seen

    def equally_sharp(self) -> "Halfway":
        """With the sharper image blurred along each axis. Blur shrinks what is convex, as atrophy does.

        No header tells of a slice's profile, of motion or of an earlier resampling, so the blur is fitted: a
        little more of it adds half its variance times the image's second derivative.
        """
        first, second = (resample(one.data, one.grid, self.grid) for one in self.images)
        half_gain = np.exp(log_gain(first, second, self.grid, self.compared & (self.tissue > 0.9)) / 2)
        first, second = first * half_gain, second / half_gain
        voxels, mean = some_voxels(self.compared, _VOXELS), (first + second) / 2
        bends = np.transpose([ndimage.correlate1d(mean, [1, -2, 1], axis)[voxels] for axis in range(3)])
        excess_mm2 = 2 * robust_fit(bends, (second - first)[voxels]) * self.grid.spacing_mm**2
        one, other = (
            Scan(smooth(one.data, one.grid, np.sqrt(np.maximum(sign * excess_mm2, 0))), one.grid)
            for one, sign in zip(self.images, (1, -1), strict=True)
        )
        return replace(self, images=(one, other))


def halfway_between(first: Timepoint, second: Timepoint, to_first: Mapping, fluid_gain: float = 1) -> Halfway:
    """`to_first` is rigid. The contrast of fluid with tissue is `fluid_gain` times as great in the second."""
    visits, turn = (first, second), to_first.affine[:3, :3]
    head_axes = nearest_rotation(first.to_atlas.affine[:3, :3]).T
    slicings = _along(first.scan.grid, head_axes), _along(second.scan.grid, turn.T @ head_axes)
    axes = nearest_rotation(slicings[0].directions + turn @ slicings[1].directions)
    heads_mm = [one.scan.grid.to_world(2 * np.argwhere(one.labels[::2, ::2, ::2])) for one in visits]
    along_mm = np.vstack([heads_mm[0], to_first(heads_mm[1])]) @ axes
    low_mm, high_mm = along_mm.min(0) - _MARGIN_MM, along_mm.max(0) + _MARGIN_MM
    placed = Mapping.from_affine(homogeneous(axes, axes @ (low_mm + high_mm) / 2))
    to_visits = placed, placed.then(to_first.inverse())

    # Two voxels to a slice, and as fine within the slices as that leaves room for.
    spacing_mm = np.maximum(slicings[0].spacing_mm, slicings[1].spacing_mm) / 2
    longest_mm = np.clip(spacing_mm.max(), np.cbrt(_VOXEL_MM3), 4.0)
    spacing_mm = np.maximum(spacing_mm, np.sqrt(_VOXEL_MM3 / longest_mm))
    grid = Grid.centred(np.ceil((high_mm - low_mm) / spacing_mm).astype(int).tolist(), spacing_mm)

    def mean_share(*masks: np.ndarray) -> np.ndarray:
        each = zip(masks, visits, to_visits, strict=True)
        return np.add(*(resample(one.share_of(mask), one.image.grid, grid, to) for mask, one, to in each)) / 2

    def image(own: int, gain: float) -> Scan:
        image, other = visits[own].image, 1 - own
        data, fine = _between_slices(1 + gain * (image.data - 1), image.grid)
        directions = to_visits[other].affine[:3, :3].T @ slicings[other].directions
        spacing_mm = np.maximum(slicings[other].spacing_mm / 4, FINE_MM)
        shape = np.ceil((high_mm - low_mm) / spacing_mm).astype(int).tolist()
        target = Grid.centred(shape, spacing_mm, 0.0, directions)
        # Blurred by the other's slices too, each has the same point spread function, whatever the planes.
        sigma_mm = np.hypot(_PROFILE_SLICES * slicings[other].spacing_mm, _BLUR_MM)
        return Scan(smooth(resample(data, fine, target, to_visits[own]), target, sigma_mm), target)

    return Halfway(
        grid,
        to_visits,
        (image(0, fluid_gain**0.5), image(1, fluid_gain**-0.5)),
        mean_share(first.tissue, second.tissue),
        mean_share(first.ventricles, second.ventricles),
        mean_share(first.labels > 0, second.labels > 0),
        mean_share(_with_neighbours(first), _with_neighbours(second)) > 0.95,
    )


def _along(grid: Grid, directions: np.ndarray) -> Grid:
    """One voxel, with its axes swapped and flipped to lie closest to `directions`."""
    return Scan(np.zeros((1, 1, 1)), Grid((1, 1, 1), grid.affine)).reoriented(directions).grid


def _with_neighbours(visit: Timepoint) -> np.ndarray:
    """The acquired voxels, but for the outermost, about which nothing can be interpolated or blurred."""
    inner, weights = ndimage.binary_erosion(visit.in_view), visit.scan.weights
    return np.asarray(inner if weights is None else inner & (weights > 0))


def _between_slices(data: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """By cubic splines. Linear interpolation would blur most in the gaps, which differ between the visits."""
    fine = grid.with_spacing(np.maximum(grid.spacing_mm / 4, FINE_MM))
    filters = []
    for n, centres in zip(grid.shape, centres_on(grid, fine), strict=True):
        weights = CubicSpline(np.arange(n), np.eye(n), bc_type="natural")(centres.clip(0, n - 1))
        filters.append(Banded(weights * (np.abs(weights) > 1e-4)))
    return filter_axes(data, filters), fine
