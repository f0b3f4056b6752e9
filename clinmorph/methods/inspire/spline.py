"""Cubic B-spline displacements over an image, in its voxels."""

from typing import NamedTuple

import numpy as np

from clinmorph.geometry.filters import Banded, filter_axes
from clinmorph.runtime import lanes
from clinmorph.runtime.lanes import Lanes
from clinmorph.runtime.parallel import inline_kernel, kernel


class Spline(NamedTuple):
    """Control points spread evenly over an image, with one more beyond each face.

    Attributes:
        coefficients: float32 of shape (*control points, 4): a displacement and a spare zero, so that four
            control points fill the lanes. A flat image has one plane of them.
        cells_a_voxel: for each axis, the reciprocal of the control points' spacing.
    """

    coefficients: np.ndarray
    cells_a_voxel: tuple[float, float, float]


def zero_spline(shape: tuple[int, ...], control_points: tuple[int, ...]) -> Spline:
    counts = [1 if n == 1 else max(count, 4) for n, count in zip(shape, control_points, strict=True)]
    x, y, z = (max(count - 3, 0) / n for n, count in zip(shape, counts, strict=True))
    return Spline(np.zeros((*counts, 4), np.float32), (x, y, z))


def refit(spline: Spline, shape: tuple[int, ...], control_points: tuple[int, ...]) -> Spline:
    """The least-squares fit to a spline by one with other control points."""
    fitted = zero_spline(shape, control_points)
    filters = []
    for axis, n in enumerate(shape):
        positions = np.linspace(-0.5, n - 0.5, 4 * fitted.coefficients.shape[axis])
        old, new = _basis_matrix(spline, axis, positions), _basis_matrix(fitted, axis, positions)
        filters.append(Banded(np.linalg.solve(new.T @ new, new.T @ old)))
    return fitted._replace(coefficients=filter_axes(spline.coefficients, filters))


def displacements_on(spline: Spline, positions: list[np.ndarray]) -> np.ndarray:
    """Displacements on the lattice that has these positions along its three axes."""
    filters = [Banded(_basis_matrix(spline, axis, along)) for axis, along in enumerate(positions)]
    return filter_axes(spline.coefficients[..., :3], filters)


def _basis_matrix(spline: Spline, axis: int, positions: np.ndarray) -> np.ndarray:
    count = spline.coefficients.shape[axis]
    if count == 1:
        return np.ones((len(positions), 1))
    knots = np.clip((positions + 0.5) * spline.cells_a_voxel[axis], 0, count - 3)
    distance = np.abs(knots[:, None] + 1 - np.arange(count))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


@inline_kernel
def _locate(position: float, cells_a_voxel: float, count: int) -> tuple[int, tuple, tuple]:
    """The first of four control points, their weights (equation 8), and the weights' slopes a voxel."""
    one, half, sixth = np.float32(1), np.float32(0.5), np.float32(1 / 6)
    zero = np.float32(0)
    if count == 1:
        return 0, (one, zero, zero, zero), (zero, zero, zero, zero)
    free = (position + 0.5) * cells_a_voxel
    knot = min(free if free > 0 else 0.0, count - 3.0)
    first = min(int(knot), count - 4)
    u = np.float32(knot - first)
    v = one - u
    rate = np.float32(cells_a_voxel if knot == free else 0)
    inner, two, three_halves = np.float32(2 / 3), np.float32(2), np.float32(1.5)
    weights = (
        sixth * v * v * v,
        inner + u * u * (half * u - one),
        inner + v * v * (half * v - one),
        sixth * u * u * u,
    )
    slopes = (
        -half * v * v * rate,
        u * (three_halves * u - two) * rate,
        v * (two - three_halves * v) * rate,
        half * u * u * rate,
    )
    return first, weights, slopes


@inline_kernel
def _blend_rows(coefficients: np.ndarray, at: int, row: int, weights: tuple) -> Lanes:
    near = lanes.load(coefficients, at) * weights[0] + lanes.load(coefficients, at + row) * weights[1]
    return near + (
        lanes.load(coefficients, at + 2 * row) * weights[2]
        + lanes.load(coefficients, at + 3 * row) * weights[3]
    )


@inline_kernel
def _evaluate(spline: Spline, x: float, y: float, z: float) -> tuple:
    """The displacement at a point, and its derivatives along x, y and z. Unused ones are compiled away."""
    coefficients, cells = spline
    nx, ny, nz, _ = coefficients.shape
    i, wx, sx = _locate(x, cells[0], nx)
    j, wy, sy = _locate(y, cells[1], ny)
    k, wz, sz = _locate(z, cells[2], nz)
    value = along_x = along_y = lanes.tile((0,))
    for a in range(min(nx, 4)):
        at = 4 * (((i + a) * ny + j) * nz + k)
        plane = _blend_rows(coefficients, at, 4 * nz, wy)
        value, along_x = value + plane * wx[a], along_x + plane * sx[a]
        along_y = along_y + _blend_rows(coefficients, at, 4 * nz, sy) * wx[a]
    across = lanes.repeat(wz)
    return (
        lanes.column_sums(value * across),
        lanes.column_sums(along_x * across),
        lanes.column_sums(along_y * across),
        lanes.column_sums(value * lanes.repeat(sz)),
    )


@kernel
def move_points(start: int, stop: int, spline: Spline, points: np.ndarray, out: np.ndarray) -> None:
    """Equation 9. A row holds a position and a height, which is carried along."""
    for n in range(start, stop):
        shift = _evaluate(spline, points[n, 0], points[n, 1], points[n, 2])[0]
        for column in range(4):
            out[n, column] = points[n, column] + shift[column]


@kernel
def inconsistency_gradients(
    start: int,
    stop: int,
    back: Spline,
    points: np.ndarray,
    moved: np.ndarray,
    by_moved: np.ndarray,
    by_returned: np.ndarray,
) -> None:
    """Gradients of |back(moved) - point|^2 / 2 by the moved and by the returned point (equations 16, 17)."""
    for n in range(start, stop):
        shift, along_x, along_y, along_z = _evaluate(back, moved[n, 0], moved[n, 1], moved[n, 2])
        ex = moved[n, 0] - points[n, 0] + shift[0]
        ey = moved[n, 1] - points[n, 1] + shift[1]
        ez = moved[n, 2] - points[n, 2] + shift[2]
        by_returned[n, 0], by_returned[n, 1], by_returned[n, 2] = ex, ey, ez
        by_moved[n, 0] = ex + along_x[0] * ex + along_x[1] * ey + along_x[2] * ez
        by_moved[n, 1] = ey + along_y[0] * ex + along_y[1] * ey + along_y[2] * ez
        by_moved[n, 2] = ez + along_z[0] * ex + along_z[1] * ey + along_z[2] * ez


@kernel
def spread(start: int, stop: int, sums: Spline, points: np.ndarray, amounts: np.ndarray) -> None:
    """Add each point's four amounts to its control points (equation 10), in rows `start:stop` of axis 1.

    Every sum runs over the points in order, however the rows are shared among threads.
    """
    totals, cells = sums
    nx, ny, nz, _ = totals.shape
    for n in range(len(points)):
        j, wy, _ = _locate(points[n, 1], cells[1], ny)
        if j + 4 <= start or j >= stop:
            continue
        i, wx, _ = _locate(points[n, 0], cells[0], nx)
        k, wz, _ = _locate(points[n, 2], cells[2], nz)
        row = lanes.tile((amounts[n, 0], amounts[n, 1], amounts[n, 2], amounts[n, 3])) * lanes.repeat(wz)
        for b in range(max(start - j, 0), min(stop - j, 4)):
            share = row * wy[b]
            for a in range(min(nx, 4)):
                at = 4 * (((i + a) * ny + j + b) * nz + k)
                lanes.store(totals, at, lanes.load(totals, at) + share * wx[a])
