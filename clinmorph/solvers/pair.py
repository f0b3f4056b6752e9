"""The scan and its target on one isotropic grid, for the methods that compare intensities directly.

Their kernels are 3D. A 2D image gets a first axis of length one, so that the inner loops stay long.

With the atlas, the grid is the brain's box, only the brain and about 4 mm around it are compared, and a
skull-stripped scan meets a stripped atlas. Each image brings its confidence mask, which is 0 between slices
and in lesions.

`contrast` matches the intensities again at every level. If no rising curve relates the two images, one is
first redrawn in the other's contrast. The histograms are then matched, and every neighbourhood is given the
same mean and contrast. Neither paper has that last step. INSPIRE's `retina` preset only clips and scales, as
published.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import filter_axes, gaussian_rows, shrink, smooth
from clinmorph.solvers.atlas_views import views_of

_BRAIN_MARGIN_MM = 9.0
_NEAR_BRAIN = 0.2  # about 4 mm outside it
_MASK_FLOOR = 1e-3
_FEWEST_VOXELS_AN_AXIS = 4
_FEWEST_SHARED_VOXELS = 16


@dataclass(frozen=True, eq=False)
class View:
    """One image on the working grid.

    Attributes:
        confidence: 1 where a voxel was acquired, 0 where it is interpolated or unknown.
        known: False out of the field of view and where the image's weights are zero.
    """

    values: np.ndarray
    confidence: np.ndarray
    known: np.ndarray

    @cached_property
    def mask(self) -> np.ndarray:
        """The confidence with a floor, so that interpolated voxels serve where no acquired one is near."""
        return (self.confidence + np.float32(_MASK_FLOOR)) * self.known

    def coarser(self, grid: Grid, factor: float, sigma_voxels: float | None = None) -> tuple["View", Grid]:
        """Smooth and subsample. Acquired voxels outweigh interpolated ones."""
        if factor == 1 and not sigma_voxels:
            return self, grid
        spacing_mm = grid.spacing_mm[0] * factor
        sigma_mm = None if sigma_voxels is None else grid.spacing_mm[0] * sigma_voxels
        (sums, coarse), (share, _), (confidence, _) = (
            shrink(array, grid, spacing_mm, sigma_mm)
            for array in (self.values * self.mask, self.known, self.confidence)
        )
        known = share > 0.5
        return View(
            sums / np.maximum(confidence + _MASK_FLOOR * share, 1e-9), confidence * known, known
        ), coarse

    def warped(self, grid: Grid, mapping: Mapping) -> "View":
        stack = np.stack([self.values * self.known, self.known, self.confidence], axis=-1)
        sums, share, confidence = np.moveaxis(resample(stack, grid, grid, mapping), -1, 0)
        known = share > 0.5
        return View(sums / np.maximum(share, 1e-6), confidence * known, known)


@dataclass(frozen=True, eq=False)
class Pair:
    """Both images after the affine step.

    Attributes:
        brain: the share of each target voxel that is brain, if the target is a built atlas.
        region: where the images should agree: the brain and a margin, or else everywhere.
    """

    grid: Grid
    scan: View
    target: View
    brain: np.ndarray | None
    region: np.ndarray

    @cached_property
    def compared(self) -> np.ndarray:
        """The part of the region that both images show."""
        return self.region & self.scan.known & self.target.known

    def region_on(self, grid: Grid) -> np.ndarray:
        return self.region if grid is self.grid else resample(self.region, self.grid, grid, fill=1) > 0.5


def make_pair(scan: Scan, atlas: Target, start: Mapping, most_voxels: int, widest_mm: float = np.inf) -> Pair:
    """Work at the target's finest spacing or at `widest_mm`, if `most_voxels` allows."""
    grid = _working_grid(atlas, most_voxels, widest_mm)
    target, brain, region = atlas.image, None, np.ones(grid.shape, bool)
    if isinstance(atlas, Atlas):
        views = views_of(atlas)
        target = Scan(*views.image(atlas.grid.spacing_mm.min(), views.is_stripped(scan, start)))
        brain, region = resample(atlas.brain, atlas.grid, grid), resample(*views.nearness, grid) > _NEAR_BRAIN
    pair = Pair(grid, _view(scan, grid, start.inverse()), _view(target, grid, None), brain, region)
    if np.count_nonzero(pair.compared) < _FEWEST_SHARED_VOXELS:
        raise RegistrationError("After the affine step, the scan and its target do not overlap.")
    return pair


def blur(values: np.ndarray, sigma_voxels: float) -> np.ndarray:
    """A wide Gaussian, made cheap by computing it at few places and interpolating."""
    places = [np.linspace(0, n - 1, min(n, int(1.5 * n / sigma_voxels) + 2)) for n in values.shape]
    axes = list(zip(places, values.shape, strict=True))
    coarse = filter_axes(values, [gaussian_rows(at, n, sigma_voxels) for at, n in axes])
    return filter_axes(coarse, [gaussian_rows(np.linspace(0, len(at) - 1, n), len(at), 0) for at, n in axes])


def lift(array: np.ndarray, ndim: int) -> np.ndarray:
    """An array whose leading `ndim` axes are an image's, with three such axes."""
    return array[None] if ndim == 2 else array


def field_mapping(grid: Grid, vectors_voxels: np.ndarray, working_grid: Grid) -> Mapping:
    """Displacements on `grid`, counted in voxels of the working grid, as a mapping."""
    to_mm = working_grid.affine[:-1, :-1].T.astype(np.float32)
    return Mapping.from_displacement(grid, vectors_voxels @ to_mm)


def _working_grid(atlas: Target, most_voxels: int, widest_mm: float) -> Grid:
    grid = atlas.grid
    if isinstance(atlas, Atlas):
        margins = np.ceil(_BRAIN_MARGIN_MM / grid.spacing_mm).astype(int)
        ends = zip(np.nonzero(atlas.brain), margins, strict=True)
        grid = grid.cropped([slice(max(at.min() - more, 0), at.max() + more + 1) for at, more in ends])
    extent_mm = np.array(grid.shape) * grid.spacing_mm
    affordable_mm = (extent_mm.prod() / most_voxels) ** (1 / grid.ndim)
    grid = grid.with_spacing(max(min(grid.spacing_mm.min(), widest_mm), affordable_mm))
    if min(grid.shape) < _FEWEST_VOXELS_AN_AXIS:
        raise InputError(
            f"{atlas.image_path or 'The target'} is too thin to deform (shape {atlas.grid.shape}). "
            "Save single slices as 2D images, or use --method affine."
        )
    return grid


def _view(image: Scan, grid: Grid, to_image: Mapping | None) -> View:
    present = np.ones(image.grid.shape, np.uint8) if image.weights is None else image.weights > 0
    against_aliasing_mm = 0.42 * np.sqrt(np.maximum(grid.spacing_mm[0] ** 2 - image.grid.spacing_mm**2, 0))
    sums, share = (
        smooth(array, image.grid, against_aliasing_mm) for array in (image.data * present, present)
    )
    sums, confidence = replace(image, data=sums).resample(grid, to_image)
    share = resample(share, image.grid, grid, to_image)
    known = share > 0.5
    return View(sums / np.maximum(share, 1e-6), confidence * known, known)
