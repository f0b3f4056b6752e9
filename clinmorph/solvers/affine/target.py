"""The atlas as the affine search sees it: a few thousand grouped points at each of three scales."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Grid, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.geometry.kernels import lift_vectors

BRIGHTEST = 1.8  # times the median tissue: scalp fat would otherwise outweigh the brain
_POINT_COUNTS = (4_000, 9_000, 60_000)
_INTENSITY_BINS = 5


@dataclass(frozen=True)
class Level:
    """`samples` is (points less the centre, intensities, group edges, whether groups are blocks)."""

    spacing_mm: float
    samples: tuple[np.ndarray, np.ndarray, np.ndarray, bool]


@dataclass(frozen=True)
class Scales:
    centre_mm: np.ndarray
    radius_mm: float
    outline: Level
    coarse: Level
    fine: Level


_scales: WeakKeyDictionary[Target, Scales] = WeakKeyDictionary()


def affine_target(atlas: Target) -> Scales:
    if atlas not in _scales:
        _scales[atlas] = _make_scales(atlas)
    return _scales[atlas]


def _make_scales(atlas: Target) -> Scales:
    scan = atlas.image if isinstance(atlas, Atlas) else atlas.image.reoriented()
    ndim = scan.grid.ndim
    field_mm3 = scan.data.size * scan.grid.voxel_volume_mm3
    base_spacing_mm = (field_mm3 / (5 * _POINT_COUNTS[-1])) ** (1 / ndim)
    image, grid = shrink(scan.data, scan.grid, base_spacing_mm)
    image = np.minimum(foreground_scaled(image), BRIGHTEST)
    if not isinstance(atlas, Atlas):
        core = (image > 0.3).astype(np.float32)
        if scan.weights is not None:
            core *= shrink(scan.weights, scan.grid, base_spacing_mm)[0] > 0.05
    else:
        core = shrink(atlas.brain, scan.grid, base_spacing_mm)[0]
    core_points = grid.to_world(np.argwhere(core > 0.5))
    if len(core_points) < 8:
        core, core_points = np.ones_like(core), grid.points_mm().reshape(-1, ndim)
    centre_mm = core_points.mean(axis=0)
    radius_mm = float(np.sqrt(np.square(core_points - centre_mm).sum(axis=1).mean()))

    def level(point_count: int, margin_mm: float, is_local: bool) -> Level:
        region = smooth(core, grid, margin_mm) > 0.12
        spacing_mm = float((region.sum() * grid.voxel_volume_mm3 / point_count) ** (1 / ndim))
        spacing_mm = max(spacing_mm, float(scan.grid.spacing_mm.min()))
        lattice = grid.with_spacing(spacing_mm)
        indices = np.argwhere(resample(region, grid, lattice) > 0.5)
        at = tuple(indices.T)
        values = resample(smooth(image, grid, 0.4 * spacing_mm), grid, lattice)[at]
        points = lattice.to_world(indices) - centre_mm
        if is_local:
            return block_level(points, values, indices, lattice)
        groups = np.minimum(values / 1.4 * _INTENSITY_BINS, _INTENSITY_BINS - 1).astype(int)
        if isinstance(atlas, Atlas):  # apart from the brain, so that a stripped scan fits as well
            groups += _INTENSITY_BINS * (resample(core, grid, lattice)[at] > 0.5)
        return Level(spacing_mm, (*_grouped(points, values, groups), False))

    return Scales(
        lift_vectors(centre_mm, np.float64),
        radius_mm,
        outline=level(_POINT_COUNTS[0], 0.3 * radius_mm, is_local=False),
        coarse=level(_POINT_COUNTS[1], 0.07 * radius_mm, is_local=True),
        fine=level(_POINT_COUNTS[2], 0.04 * radius_mm, is_local=True),
    )


def block_level(points_mm: np.ndarray, values: np.ndarray, indices: np.ndarray, lattice: Grid) -> Level:
    """A level of local correlation, in blocks of 64 cells of the lattice. `indices` are the points' cells."""
    side = 4 if lattice.ndim == 3 else 8
    blocks = np.asarray(np.ravel_multi_index(tuple((indices // side).T), lattice.shape))
    return Level(float(lattice.spacing_mm.min()), (*_grouped(points_mm, values, blocks), True))


def _grouped(
    points_mm: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(groups, kind="stable")
    edges = np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))
    return lift_vectors(points_mm[order], np.float32), values[order], edges
