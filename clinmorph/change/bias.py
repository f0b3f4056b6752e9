"""Match the bias field and the brightness of two aligned images."""

import itertools

import numpy as np

from clinmorph.geometry import Grid
from clinmorph.geometry.filters import Banded, enlarge, filter_axes, shrink
from clinmorph.geometry.sampling import spread_sample

HEAD_RADIUS_MM = 80.0
_DEGREE = 4
_VOXELS = 8000
_LOCAL_MM = 12.0
_DARKEST = 0.3


def log_gain(first: np.ndarray, second: np.ndarray, grid: Grid, tissue: np.ndarray) -> np.ndarray:
    """The smooth part of the log of `second` over `first`, judged in `tissue`. The grid's axes are RAS.

    A polynomial carries the trend out to the brain's surface, and a local mean takes what it leaves.
    """
    tissue = tissue & (np.minimum(first, second) > _DARKEST)
    ratios = np.log(np.maximum(second, _DARKEST) / np.maximum(first, _DARKEST))
    voxels = some_voxels(tissue, _VOXELS)
    terms = polynomials(grid.to_world(np.transpose(voxels)), _DEGREE)
    fit = robust_fit(terms, ratios[voxels])
    table = np.zeros((_DEGREE + 1,) * 3, np.float32)
    table[tuple(np.transpose(_powers(_DEGREE)))] = fit
    bases = [Banded(np.vander(along / HEAD_RADIUS_MM, _DEGREE + 1, True)) for along in axes_mm(grid)]
    trend = np.clip(filter_axes(table, bases), float(np.min(terms @ fit)), float(np.max(terms @ fit)))
    left = ratios - trend
    weights = tissue * robust_weights(left, left[voxels])
    (total, coarse), (weight, _) = (shrink(one, grid, 6.0, _LOCAL_MM) for one in (weights * left, weights))
    return trend + enlarge(total / (weight + 0.01), coarse, grid)


def some_voxels(mask: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """About `count` of them. They lie on a lattice, so one voxel more or less moves none of the others."""
    lattice = np.arange(mask.size)[spread_sample(mask.size, round(count / mask.mean()))]
    return np.unravel_index(lattice[mask.flat[lattice]], mask.shape)


def axes_mm(grid: Grid) -> list[np.ndarray]:
    return [
        grid.affine[axis, 3] + grid.affine[axis, axis] * np.arange(n) for axis, n in enumerate(grid.shape)
    ]


def polynomials(points_mm: np.ndarray, degree: int) -> np.ndarray:
    x, y, z = (np.vander(along / HEAD_RADIUS_MM, degree + 1, True) for along in points_mm.T)
    return np.stack([x[:, i] * y[:, j] * z[:, k] for i, j, k in _powers(degree)], -1)


def robust_weights(residuals: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Cauchy's, so that a new lesion or an artefact has little say."""
    return 1 / (1 + np.square(residuals / np.float32(4 * np.median(np.abs(typical)) + 1e-3)))


def robust_fit(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    weights = np.ones(len(values))
    for _ in range(3):
        weighted = terms.T * weights
        fit = np.linalg.lstsq(weighted @ terms, weighted @ values, rcond=1e-10)[0]
        residuals = values - terms @ fit
        weights = robust_weights(residuals, residuals)
    return np.asarray(fit)


def _powers(degree: int) -> list[tuple[int, ...]]:
    return [one for one in itertools.product(range(degree + 1), repeat=3) if sum(one) <= degree]
