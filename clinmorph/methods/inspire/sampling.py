"""Which points of an image each iteration looks at: some quasi-random, some drawn to its edges."""

from typing import NamedTuple

import numpy as np

from clinmorph.geometry import Grid
from clinmorph.geometry.filters import smooth
from clinmorph.runtime.parallel import kernel
from clinmorph.solvers.pair import lift

_MOST_QUANTILES = 2_000_000
_GOLDEN_RATIO, _PLASTIC_RATIO = 1.618033988749895, 1.324717957244746


class Source(NamedTuple):
    """An image to draw points from.

    Attributes:
        voxels: float32 of shape (x, y, z, 2): each voxel's height and weight.
        edges: flat voxel indices at even steps of the gradient magnitude's cumulative sum (equation 18).
            Looking one up replaces the paper's binary search. Empty if the image is featureless.
    """

    voxels: np.ndarray
    edges: np.ndarray


def make_source(heights: np.ndarray, weights: np.ndarray, grid: Grid, sigma_voxels: float) -> Source:
    blurred = smooth(heights, grid, sigma_voxels * grid.spacing_mm)
    squares = sum(np.gradient(blurred, axis=axis) ** 2 for axis in range(grid.ndim))
    cumulative = np.cumsum(np.sqrt(squares) * (weights > 0), dtype=np.float64)
    count = min(4 * heights.size, _MOST_QUANTILES) if cumulative[-1] > 1e-9 else 0
    edges = np.searchsorted(cumulative, (np.arange(count) + 0.5) / max(count, 1) * cumulative[-1])
    voxels = np.stack([heights, weights], axis=-1, dtype=np.float32)
    return Source(lift(voxels, grid.ndim), edges.astype(np.int32))


@kernel
def _fraction(value: float) -> float:
    return value - np.floor(value)


@kernel
def draw_points(
    start: int,
    stop: int,
    source: Source,
    edge_share: float,
    phases: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill rows of `points` with a voxel's position and height. A row depends only on `phases` and its index.

    The even points are a Kronecker sequence (equation 12), except that the slowest axis is stratified.
    Both kinds of point then come in memory order.
    """
    voxels, edges = source
    nx, ny, nz, _ = voxels.shape
    on_edges = int(edge_share * len(points)) if len(edges) else 0
    for n in range(start, stop):
        if n < on_edges:
            quantile = (n + _fraction(phases[3] + n * 2**0.5)) / on_edges
            row, k = divmod(np.uint32(edges[min(int(quantile * len(edges)), len(edges) - 1)]), np.uint32(nz))
            i, j = divmod(np.uint32(row), np.uint32(ny))
            points[n, 0], points[n, 1], points[n, 2] = i, j, k
            continue
        along = (n - on_edges + phases[0]) / (len(points) - on_edges)
        if nx == 1:
            x, y, z = 0.0, along, _fraction(phases[2] + n / _GOLDEN_RATIO)
        else:
            x, y, z = (
                along,
                _fraction(phases[1] + n / _PLASTIC_RATIO),
                _fraction(phases[2] + n / _PLASTIC_RATIO**2),
            )
        points[n, 0], points[n, 1] = min(int(x * nx), nx - 1), min(int(y * ny), ny - 1)
        points[n, 2] = min(int(z * nz), nz - 1)
    for n in range(start, stop):
        at = np.uint64(points[n, 0]), np.uint64(points[n, 1]), np.uint64(points[n, 2])
        points[n, 3], weights[n] = voxels[at[0], at[1], at[2], 0], voxels[at[0], at[1], at[2], 1]
