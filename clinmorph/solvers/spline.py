"""A cubic B-spline displacement over a box of the scan, in millimetres along the box's own axes."""

from dataclasses import dataclass

import numpy as np

from clinmorph.geometry import Grid
from clinmorph.geometry.filters import Banded, filter_axes

_DENSE_SPACING_MM = 2.0


@dataclass(frozen=True)
class Spline:
    """Coefficients of shape (*knots.shape, 3). Grids given to it share the axes of `knots`."""

    knots: Grid
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, box: Grid, knot_spacing_mm: float, grid: Grid, vectors_mm: np.ndarray) -> "Spline":
        """The least-squares fit to vectors on `grid`, with knots no closer than the slices of `box`."""
        knots = _knots(box, knot_spacing_mm)
        return cls(knots, filter_axes(vectors_mm, [_fit(basis) for basis in _bases(knots, grid)]))

    def refitted(self, box: Grid, knot_spacing_mm: float) -> "Spline":
        knots = _knots(box, knot_spacing_mm)
        dense = box.with_spacing(knots.spacing_mm / 3)
        pairs = zip(_bases(knots, dense), _bases(self.knots, dense), strict=True)
        return Spline(knots, filter_axes(self.coefficients, [_fit(new, old) for new, old in pairs]))

    def bases(self, grid: Grid) -> list[np.ndarray]:
        """For each axis, the matrix from coefficients to values at the grid's voxels."""
        return _bases(self.knots, grid)

    def field(self, box: Grid) -> tuple[Grid, np.ndarray]:
        """A dense grid over `box`, and the world displacement on it."""
        grid = box.with_spacing(np.minimum(_DENSE_SPACING_MM, self.knots.spacing_mm / 1.5))
        to_world = (self.coefficients.reshape(-1, 3) @ box.directions.T).reshape(self.coefficients.shape)
        return grid, filter_axes(to_world, [Banded(basis) for basis in self.bases(grid)])


def _knots(box: Grid, spacing_mm: float) -> Grid:
    inner = box.with_spacing(np.maximum(spacing_mm, box.spacing_mm))
    return Grid.centred([n + 2 for n in inner.shape], inner.spacing_mm, box.centre_mm, box.directions)


def _bases(knots: Grid, grid: Grid) -> list[np.ndarray]:
    to_knots = knots.world_to_voxel @ grid.affine
    bases = []
    for axis, count in enumerate(knots.shape):
        positions = to_knots[axis, axis] * np.arange(grid.shape[axis]) + to_knots[axis, 3]
        distance = np.abs(np.clip(positions, 0, count - 1)[:, None] - np.arange(count))
        weights = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
        bases.append(weights / weights.sum(axis=1, keepdims=True))
    return bases


def _fit(basis: np.ndarray, values: np.ndarray | None = None) -> Banded:
    # The outer knots barely touch the box; a slight penalty on differences keeps them tame.
    differences = np.diff(np.eye(basis.shape[1]), axis=0)
    normal = basis.T @ basis + 0.01 * differences.T @ differences
    matrix = np.linalg.solve(normal, basis.T if values is None else basis.T @ values)
    return Banded(np.where(np.abs(matrix) > 1e-4, matrix, 0))
