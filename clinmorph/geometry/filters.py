"""Separable filters: smoothing, shrinking and spline expansion are each one small matrix an axis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from clinmorph.geometry.grid import Grid
from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import kernel, run_ranges

_LEAST_SHARED_VALUES = 500_000  # fewer are done before another thread has woken


class Banded:
    """A matrix whose rows are short runs of weights, ready to be applied along an array's axis."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = np.ascontiguousarray(matrix, np.float32)
        used = self.matrix != 0
        self.first = used.argmax(axis=1)
        self.stop = np.where(used.any(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1), 0)

    def along(self, array: np.ndarray, axis: int) -> np.ndarray:
        array = np.require(array, np.float32, ["C", "W"])
        rows, columns = self.matrix.shape
        if array.shape[axis] != columns:
            raise ValueError(f"A filter for {columns} voxels does not fit axis {axis} of {array.shape}.")
        out = np.empty((*array.shape[:axis], rows, *array.shape[axis + 1 :]), np.float32)
        inner = int(np.prod(array.shape[axis + 1 :]))
        function = _filter_lines if inner == 1 else _filter_rows
        source = array.reshape((-1, columns) if inner == 1 else (-1, columns, inner))
        target = out.reshape(-1, rows if inner == 1 else inner)
        arguments = source, self.matrix, self.first, self.stop, target
        if max(array.size, out.size) < _LEAST_SHARED_VALUES:
            function(0, len(target), *arguments)
        else:
            run_ranges(function, len(target), *arguments)
        return out


@kernel
def _filter_rows(
    start: int,
    stop: int,
    source: np.ndarray,
    matrix: np.ndarray,
    first_column: np.ndarray,
    stop_column: np.ndarray,
    out: np.ndarray,
) -> None:
    outer, row = divmod(start, len(matrix))
    inner, block = out.shape[1], source.shape[1] * source.shape[2]
    padded = np.zeros(lanes.WIDTH, np.float32)
    for n in range(start, stop):
        columns = range(np.uint64(first_column[row]), np.uint64(stop_column[row]))
        first = outer * block
        # Lanes spill past a short row into the next, which is written later. The last rows have none.
        may_spill = min((stop - n) * inner, source.size - first - block) >= lanes.WIDTH
        if inner >= lanes.WIDTH or may_spill:
            for part in range(0, inner, lanes.WIDTH):
                at, sums = max(min(part, inner - lanes.WIDTH), 0), lanes.tile((0.0,))
                for column in columns:
                    sums = sums + matrix[row, column] * lanes.load(
                        source, first + np.int64(column) * inner + at
                    )
                lanes.store(out, n * inner + at, sums)
        else:
            # In lanes too, by way of a copy, or the rounding would depend on each thread's share.
            sums = lanes.tile((0.0,))
            for column in columns:
                for i in range(inner):
                    padded[i] = source[outer, column, i]
                sums = sums + matrix[row, column] * lanes.load(padded, 0)
            lanes.store(padded, 0, sums)
            for i in range(inner):
                out[n, i] = padded[i]
        row += 1
        if row == len(matrix):
            outer, row = outer + 1, 0


@kernel
def _filter_lines(
    start: int,
    stop: int,
    source: np.ndarray,
    matrix: np.ndarray,
    first_column: np.ndarray,
    stop_column: np.ndarray,
    out: np.ndarray,
) -> None:
    """Along the last axis, with one line in each lane."""
    rows, columns = matrix.shape
    lines, filtered = np.zeros((columns, lanes.WIDTH), np.float32), np.empty((rows, lanes.WIDTH), np.float32)
    for first in range(start, stop, lanes.WIDTH):
        given, wanted = source[first : min(first + lanes.WIDTH, stop)], out[first:]
        for lane in range(len(given)):
            for column in range(columns):
                lines[column, lane] = given[lane, column]
        for row in range(rows):
            sums = lanes.tile((0.0,))
            for at in range(first_column[row], stop_column[row]):
                sums = sums + matrix[row, np.uint64(at)] * lanes.load(lines, at * lanes.WIDTH)
            lanes.store(filtered, row * lanes.WIDTH, sums)
        for lane in range(len(given)):
            for row in range(rows):
                wanted[lane, row] = filtered[row, lane]


def filter_axes(array: np.ndarray, filters: Sequence[Banded | None]) -> np.ndarray:
    """Apply one filter to each leading axis. The slow last axis is filtered while the array is smallest."""
    steps = [(axis, band) for axis, band in enumerate(filters) if band is not None]
    grows = np.prod([band.matrix.shape[0] / band.matrix.shape[1] for _, band in steps]) > 1
    for axis, band in reversed(steps) if grows else steps:
        array = band.along(array, axis)
    return np.asarray(array, np.float32)


def gaussian_rows(centres: np.ndarray, length: int, sigma_voxels: float) -> Banded:
    """Rows that average an axis about each centre, by a Gaussian no narrower than linear interpolation."""
    distance = np.abs(np.arange(length) - np.clip(centres, 0, length - 1)[:, None])
    if sigma_voxels < 0.45:
        weights = np.maximum(1 - distance, 0)
    else:
        weights = np.exp(-0.5 * (distance / sigma_voxels) ** 2) * (distance <= 2.5 * sigma_voxels + 0.5)
    return Banded(weights / weights.sum(axis=1, keepdims=True))


def smooth(data: np.ndarray, grid: Grid, sigma_mm: ArrayLike) -> np.ndarray:
    """Gaussian smoothing. Axes whose voxels are much wider than `sigma_mm` are left as they are."""
    sigmas = np.asarray(sigma_mm) / grid.spacing_mm
    filters = [
        gaussian_rows(np.arange(n), n, sigma) if sigma >= 0.45 else None
        for n, sigma in zip(grid.shape, sigmas, strict=True)
    ]
    return filter_axes(data, filters)


def shrink(
    data: np.ndarray, grid: Grid, spacing_mm: ArrayLike, sigma_mm: ArrayLike | None = None
) -> tuple[np.ndarray, Grid]:
    """Smooth and subsample to `spacing_mm`. Axes that are already that coarse keep their own voxels."""
    filters, target = shrinking(grid, spacing_mm, sigma_mm)
    return filter_axes(data, filters), target


def shrinking(
    grid: Grid, spacing_mm: ArrayLike, sigma_mm: ArrayLike | None = None
) -> tuple[list[Banded | None], Grid]:
    """The filters of `shrink`, and the grid that they lead to."""
    target = grid.with_spacing(np.maximum(spacing_mm, grid.spacing_mm))
    ratios = target.spacing_mm / grid.spacing_mm
    sigmas = 0.42 * np.sqrt(np.abs(ratios**2 - 1)) if sigma_mm is None else sigma_mm / grid.spacing_mm
    filters = [
        gaussian_rows(centres, n, sigma) if ratio > 1 + 1e-6 or sigma >= 0.45 else None
        for n, centres, ratio, sigma in zip(grid.shape, centres_on(grid, target), ratios, sigmas, strict=True)
    ]
    return filters, target


def enlarge(data: np.ndarray, grid: Grid, finer: Grid) -> np.ndarray:
    """Interpolate linearly onto a grid with the same centre and axes, such as `shrink` started from."""
    axes = zip(centres_on(grid, finer), grid.shape, strict=True)
    return filter_axes(data, [gaussian_rows(centres, n, 0) for centres, n in axes])


def centres_on(grid: Grid, other: Grid) -> list[np.ndarray]:
    """Along each axis, in voxels of `grid`, the voxel centres of one with the same centre and axes."""
    sizes = zip(grid.shape, other.shape, other.spacing_mm / grid.spacing_mm, strict=True)
    return [(np.arange(m) - (m - 1) / 2) * ratio + (n - 1) / 2 for n, m, ratio in sizes]
