"""Choose the slices to show, and lay each out as a radiologist would hang it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Grid, Scan
from clinmorph.geometry.grid import homogeneous

_PLANES = ("sagittal", "coronal", "axial")
# For each plane, the world axes down and across the picture. Both run against RAS: right is on the left.
_DOWN_AND_ACROSS = ((2, 1), (2, 0), (1, 0))
_POSITIVE, _NEGATIVE = "RAS", "LPI"
_MARGIN = 0.04
_FOREGROUND_SAMPLES_AN_AXIS = 64


@dataclass(frozen=True)
class View:
    """One slice as a picture. Its grid's axes are rows, columns and, in 3D, one voxel through the slice.

    Attributes:
        marks: the directions at the left, right and top edges; blank for a 2D image, which states none.
    """

    grid: Grid
    caption: str
    marks: tuple[str, str, str]

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape[0], self.grid.shape[1]

    def resized(self, pixels: int, depth: int = 1) -> "View":
        """The same field of view with `pixels` along its longer side, and `depth` planes a pixel apart."""
        extent_mm = self.grid.spacing_mm[:2] * self.shape
        shape = np.maximum(np.rint(extent_mm * pixels / extent_mm.max()), 2).astype(int)
        spacing_mm = [*(extent_mm / shape), extent_mm.max() / pixels][: self.grid.ndim]
        full_shape = [*shape, depth][: self.grid.ndim]
        return replace(
            self, grid=Grid.centred(full_shape, spacing_mm, self.grid.centre_mm, self.grid.directions)
        )


def acquired_views(
    scan: Scan,
    count: int | None,
    pixels: int,
    focus: np.ndarray | None = None,
    through: np.ndarray | None = None,
) -> list[View]:
    """Up to `count` acquired slices, spread evenly over `focus` (a mask or labels) or else over the head.

    One of them is the slice with the most of `through`. Without a `count`, it gives every acquired slice.
    """
    box = foreground_box(scan.data)
    if scan.grid.ndim == 2:
        return [slice_view(scan.grid, None, 0, box, pixels)]
    axis = _axis_of_slices(scan)
    others = tuple(other for other in range(3) if other != axis)
    indices = np.arange(*box[axis]) if count else np.arange(scan.grid.shape[axis])
    if focus is not None and (areas := np.count_nonzero(focus, axis=others)).any():
        indices = np.flatnonzero(areas > 0.1 * areas.max())
    if scan.weights is not None:
        weights = scan.weights.mean(axis=others)[indices]
        indices = indices[weights >= 0.75 * weights.max()]
    count = count or len(indices)
    chosen = np.unique(indices[((np.arange(count) + 0.5) * len(indices) / count).astype(int)])
    if through is not None and (areas := np.count_nonzero(through, axis=others)[indices]).any():
        best = indices[areas.argmax()]
        chosen[np.abs(chosen - best).argmin()] = best
    rises = scan.grid.directions[_world_axes(scan.grid)[axis], axis] > 0
    return [slice_view(scan.grid, axis, int(index), box, pixels) for index in chosen[:: 1 if rises else -1]]


def atlas_views(atlas: Target, pixels: int) -> list[View]:
    """An axial, a coronal and a sagittal slice through the brain, or the one image of a 2D target."""
    grid = atlas.grid
    box = foreground_box(atlas.image.data if not isinstance(atlas, Atlas) else atlas.brain.view(np.uint8))
    if grid.ndim == 2:
        return [slice_view(grid, None, 0, box, pixels)]
    # A little off the middle: the midline itself shows only the fissure between the hemispheres.
    through = [int(0.42 * start + 0.58 * stop) for start, stop in box]
    axes = [_world_axes(grid).index(world) for world in (2, 1, 0)]
    return [slice_view(grid, axis, through[axis], box, pixels) for axis in axes]


def slice_view(grid: Grid, axis: int | None, index: int, box: list[tuple[int, int]], pixels: int) -> View:
    """Slice `index` along `axis`, cut to `box` (a start and a stop an axis). `axis` is None in 2D."""
    world_axes = _world_axes(grid)
    plane = 2 if axis is None else world_axes[axis]
    down, across = _DOWN_AND_ACROSS[plane]
    to_voxel, corner, shape = np.zeros((grid.ndim, grid.ndim)), np.zeros(grid.ndim), [1] * grid.ndim
    for picture_axis, world_axis in enumerate((down, across)):
        source = world_axes.index(world_axis)
        (start, stop), backwards = box[source], grid.directions[world_axis, source] > 0
        to_voxel[source, picture_axis], corner[source] = (-1, stop - 1) if backwards else (1, start)
        shape[picture_axis] = stop - start
    caption, marks = "", ("", "", "")
    if axis is not None:
        to_voxel[axis, 2], corner[axis] = 1, index
        caption = f"{_PLANES[plane]} {index + 1} of {grid.shape[axis]}"
        marks = (_POSITIVE[across], _NEGATIVE[across], _POSITIVE[down])
    return View(Grid(tuple(shape), grid.affine @ homogeneous(to_voxel, corner)), caption, marks).resized(
        pixels
    )


def foreground_box(data: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop, along each axis, of what is brighter than the background, with a margin."""
    steps = [max(1, length // _FOREGROUND_SAMPLES_AN_AXIS) for length in data.shape]
    coarse = data[tuple(slice(None, None, step) for step in steps)]
    low, high = np.percentile(coarse, (2, 99.5))
    bright = coarse > low + 0.12 * (high - low)
    box = []
    for axis, (length, step) in enumerate(zip(data.shape, steps, strict=True)):
        counts = bright.sum(axis=tuple(other for other in range(data.ndim) if other != axis))
        first, last = np.flatnonzero(counts >= 0.02 * counts.max())[[0, -1]] * step
        margin = int(_MARGIN * length)
        box.append((max(int(first) - margin, 0), min(int(last) + step + margin, length)))
    return box


def _world_axes(grid: Grid) -> tuple[int, ...]:
    """The world axis that each voxel axis lies closest to."""
    axes, cosines = range(grid.ndim), np.abs(grid.directions)
    return max(itertools.permutations(axes), key=lambda order: cosines[order, axes].sum())


def _axis_of_slices(scan: Scan) -> int:
    if scan.slice_axis is not None:
        return scan.slice_axis
    if scan.weights is not None:
        # An interpolated copy shows its slices only in its mask, which alternates along one axis.
        profiles = [scan.weights.mean(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        swings = [np.abs(np.diff(profile)).sum() for profile in profiles]
        if max(swings) > 2 * scan.weights.mean():
            return int(np.argmax(swings))
    return _world_axes(scan.grid).index(2)
