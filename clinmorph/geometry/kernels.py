"""Compiled point kernels. All are 3D: 2D data passes through them with a third axis of length one.

Points are (N, 3) float64. `to_voxel` is a 4x4 world-to-voxel matrix.
"""

import numpy as np

from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import inline_kernel, kernel

_BATCH = 256  # points whose cells are found together


def lift_matrix(matrix: np.ndarray) -> np.ndarray:
    """A 2D or 3D homogeneous matrix as a fresh 4x4 one."""
    lifted, ndim = np.eye(4), len(matrix) - 1
    lifted[:ndim, :ndim], lifted[:ndim, 3] = matrix[:-1, :-1], matrix[:-1, -1]
    return lifted


def lift_vectors(vectors: np.ndarray, dtype: type) -> np.ndarray:
    """A fresh copy of (..., 2 or 3) vectors with three components."""
    lifted: np.ndarray = np.zeros((*vectors.shape[:-1], 3), dtype)
    lifted[..., : vectors.shape[-1]] = vectors
    return lifted


def lift_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1)[:3]


@inline_kernel
def apply_matrix(m: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@inline_kernel
def bracket(position: float, length: int) -> tuple[np.uint64, np.uint64, np.float32]:
    """The two voxels about a position clamped to the axis, and the weight of the upper one."""
    position = position if position > 0.0 else 0.0
    position = position if position < length - 1.0 else length - 1.0
    low = int(position)
    # Unsigned indices spare Numba its test for negative ones.
    return np.uint64(low), np.uint64(min(low + 1, length - 1)), np.float32(position - low)


@inline_kernel
def _is_inside(shape: tuple[int, ...], x: float, y: float, z: float) -> bool:
    """ITK's rule: an image reaches half a voxel past its outer centres."""
    return (
        (x >= -0.5)
        & (y >= -0.5)
        & (z >= -0.5)
        & (x < shape[0] - 0.5)
        & (y < shape[1] - 0.5)
        & (z < shape[2] - 0.5)
    )


@inline_kernel
def _lerp(low: float, high: float, weight: float) -> float:
    return low + (high - low) * weight


@inline_kernel
def _cell(shape: tuple, x: float, y: float, z: float) -> tuple:
    """About a position in an (X, Y, Z, C) array: the first corner's offset, three steps and three weights."""
    nx, ny, nz, channels = shape
    (i0, i1, wx), (j0, j1, wy), (k0, k1, wz) = bracket(x, nx), bracket(y, ny), bracket(z, nz)
    first = ((np.int64(i0) * ny + np.int64(j0)) * nz + np.int64(k0)) * channels
    steps = np.int64(i1 - i0) * ny * nz * channels, np.int64(j1 - j0) * nz * channels
    return first, steps[0], steps[1], np.int64(k1 - k0) * channels, wx, wy, wz


@kernel
def _find_cells(
    points: np.ndarray, to_voxel: np.ndarray, shape: tuple, offsets: np.ndarray, weights: np.ndarray
) -> None:
    """Each point's `_cell`, and whether it is inside. Apart from the look-ups, this loop is vectorised."""
    rows = _rows(to_voxel)
    flat, offset, weight = points.reshape(-1), offsets.reshape(-1), weights.reshape(-1)
    for n in range(min(len(points), _BATCH)):
        x, y, z = _moved(rows, flat, n)
        cell = _cell(shape, x, y, z)
        offset[n], offset[_BATCH + n], offset[2 * _BATCH + n], offset[3 * _BATCH + n] = cell[:4]
        weight[n], weight[_BATCH + n], weight[2 * _BATCH + n] = cell[4:]
        offset[4 * _BATCH + n] = _is_inside(shape, x, y, z)


@inline_kernel
def _rows(m: np.ndarray) -> tuple:
    """A matrix as values. A loop that reads the array instead is not vectorised."""
    return _four(m, 0), _four(m, 1), _four(m, 2)


@inline_kernel
def _moved(rows: tuple, flat: np.ndarray, n: int) -> tuple:
    (xx, xy, xz, x0), (yx, yy, yz, y0), (zx, zy, zz, z0) = rows
    x, y, z = flat[3 * n], flat[3 * n + 1], flat[3 * n + 2]
    return xx * x + xy * y + xz * z + x0, yx * x + yy * y + yz * z + y0, zx * x + zy * y + zz * z + z0


@inline_kernel
def _four(m: np.ndarray, row: int) -> tuple:
    return m[row, 0], m[row, 1], m[row, 2], m[row, 3]


@inline_kernel
def _found_cell(offsets: np.ndarray, weights: np.ndarray, n: int) -> tuple:
    return (
        offsets[0, n],
        offsets[1, n],
        offsets[2, n],
        offsets[3, n],
        weights[0, n],
        weights[1, n],
        weights[2, n],
    )


@inline_kernel
def _along_z(flat: np.ndarray, first: int, step: int, weight: float) -> float:
    return _lerp(np.float32(flat[np.uint64(first)]), np.float32(flat[np.uint64(first + step)]), weight)


@inline_kernel
def _value_in(flat: np.ndarray, cell: tuple, channel: int) -> float:
    first, step_x, step_y, step_z, wx, wy, wz = cell
    near, far = first + channel, first + channel + step_x
    return _lerp(
        _lerp(_along_z(flat, near, step_z, wz), _along_z(flat, near + step_y, step_z, wz), wy),
        _lerp(_along_z(flat, far, step_z, wz), _along_z(flat, far + step_y, step_z, wz), wy),
        wx,
    )


@inline_kernel
def _vector_in(flat: np.ndarray, cell: tuple) -> tuple:
    first, step_x, step_y, _, wx, wy, wz = cell
    if first + step_x + step_y + lanes.WIDTH > len(flat):
        return _value_in(flat, cell, 0), _value_in(flat, cell, 1), _value_in(flat, cell, 2)
    # One load holds a vector and the next along z. At the end of a row, that one's weight is 0.
    near = _lerp(lanes.load(flat, first), lanes.load(flat, first + step_y), wy)
    far = _lerp(lanes.load(flat, first + step_x), lanes.load(flat, first + step_x + step_y), wy)
    pair = _lerp(near, far, wx)
    return (
        _lerp(lanes.lane(pair, 0), lanes.lane(pair, 3), wz),
        _lerp(lanes.lane(pair, 1), lanes.lane(pair, 4), wz),
        _lerp(lanes.lane(pair, 2), lanes.lane(pair, 5), wz),
    )


@inline_kernel
def _vector_at(
    flat: np.ndarray, shape: tuple, to_voxel: np.ndarray, px: float, py: float, pz: float
) -> tuple:
    x, y, z = apply_matrix(to_voxel, px, py, pz)
    return _vector_in(flat, _cell(shape, x, y, z))


@kernel
def grid_points(start: int, stop: int, ny: int, nz: int, to_world: np.ndarray) -> np.ndarray:
    """World points of the planes `start:stop` of a grid."""
    points = np.empty(((stop - start) * ny * nz, 3))
    flat, (dx, dy, dz) = points.reshape(-1), (to_world[0, 2], to_world[1, 2], to_world[2, 2])
    for i in range(start, stop):
        for j in range(ny):
            x, y, z = apply_matrix(to_world, i, j, 0)
            row = flat[3 * ((i - start) * ny + j) * nz :]
            for k in range(nz):
                row[3 * k], row[3 * k + 1], row[3 * k + 2] = x + k * dx, y + k * dy, z + k * dz
    return points


@kernel
def move_by_matrix(points: np.ndarray, matrix: np.ndarray) -> None:
    for n in range(len(points)):
        points[n, 0], points[n, 1], points[n, 2] = apply_matrix(
            matrix, points[n, 0], points[n, 1], points[n, 2]
        )


@kernel
def move_by_field(points: np.ndarray, field: np.ndarray, to_voxel: np.ndarray) -> None:
    """Add the interpolated displacement. The field's edge value holds beyond it."""
    flat = field.reshape(-1)
    offsets, weights = np.empty((5, _BATCH), np.int64), np.empty((3, _BATCH), np.float32)
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH]
        _find_cells(batch, to_voxel, field.shape, offsets, weights)
        for n in range(len(batch)):
            ux, uy, uz = _vector_in(flat, _found_cell(offsets, weights, n))
            batch[n, 0] += ux
            batch[n, 1] += uy
            batch[n, 2] += uz


@kernel
def invert_field(
    start: int,
    stop: int,
    field: np.ndarray,
    to_voxel: np.ndarray,
    out_to_world: np.ndarray,
    tolerance_mm: float,
    out: np.ndarray,
) -> None:
    """At each point p of `out`, solve v + field(p + v) = 0 by Broyden's method.

    Plain fixed-point iteration diverges where the field stretches more than twofold, as about enlarged
    ventricles. Each voxel starts from its neighbour's solution, so most need two or three look-ups.
    """
    flat, inverse = field.reshape(-1), np.empty((3, 3))
    for i in range(start, stop):
        for j in range(out.shape[1]):
            vx = vy = vz = 0.0
            for k in range(out.shape[2]):
                px, py, pz = apply_matrix(out_to_world, i, j, k)
                ux, uy, uz = _vector_at(flat, field.shape, to_voxel, px + vx, py + vy, pz + vz)
                rx, ry, rz = vx + ux, vy + uy, vz + uz
                error = rx * rx + ry * ry + rz * rz
                for a in range(3):
                    for b in range(3):
                        inverse[a, b] = 1.0 if a == b else 0.0
                for _ in range(40):
                    if error < tolerance_mm * tolerance_mm:
                        break
                    sx = -(inverse[0, 0] * rx + inverse[0, 1] * ry + inverse[0, 2] * rz)
                    sy = -(inverse[1, 0] * rx + inverse[1, 1] * ry + inverse[1, 2] * rz)
                    sz = -(inverse[2, 0] * rx + inverse[2, 1] * ry + inverse[2, 2] * rz)
                    ux, uy, uz = _vector_at(
                        flat, field.shape, to_voxel, px + vx + sx, py + vy + sy, pz + vz + sz
                    )
                    nx, ny, nz = vx + sx + ux, vy + sy + uy, vz + sz + uz
                    dx, dy, dz = nx - rx, ny - ry, nz - rz
                    scale = 1.0 / (dx * dx + dy * dy + dz * dz + 1e-12)
                    for a, step in enumerate((sx, sy, sz)):
                        miss = (step - inverse[a, 0] * dx - inverse[a, 1] * dy - inverse[a, 2] * dz) * scale
                        inverse[a, 0] += miss * dx
                        inverse[a, 1] += miss * dy
                        inverse[a, 2] += miss * dz
                    new_error = nx * nx + ny * ny + nz * nz
                    if new_error < error:
                        vx, vy, vz, rx, ry, rz, error = vx + sx, vy + sy, vz + sz, nx, ny, nz, new_error
                out[i, j, k, 0], out[i, j, k, 1], out[i, j, k, 2] = vx, vy, vz


@kernel
def sample_linear(points: np.ndarray, volume: np.ndarray, to_voxel: np.ndarray, out: np.ndarray) -> None:
    """Interpolate an (X, Y, Z, C) volume into (N, C). Points outside it keep what `out` holds."""
    flat = volume.reshape(-1)
    offsets, weights = np.empty((5, _BATCH), np.int64), np.empty((3, _BATCH), np.float32)
    for first in range(0, len(points), _BATCH):
        batch, found = points[first : first + _BATCH], out[first : first + _BATCH]
        _find_cells(batch, to_voxel, volume.shape, offsets, weights)
        for channel in range(volume.shape[3]):
            for n in range(len(batch)):
                if offsets[4, n]:
                    found[n, channel] = _value_in(flat, _found_cell(offsets, weights, n), channel)


@kernel
def sample_slice_confidence(
    points: np.ndarray, shape: tuple, to_voxel: np.ndarray, axis: int, reach_slices: float, out: np.ndarray
) -> None:
    """1 on a slice's centre plane, falling linearly to 0 at `reach_slices` from it."""
    rows, flat = _rows(to_voxel), points.reshape(-1)
    for n in range(len(points)):
        x, y, z = _moved(rows, flat, n)
        across = x if axis == 0 else y if axis == 1 else z
        above = across - np.floor(across)
        both = max(0.0, 1.0 - above / reach_slices) + max(0.0, 1.0 - (1.0 - above) / reach_slices)
        out[n] = min(both, 1.0) if _is_inside(shape, x, y, z) else 0.0


@kernel
def determinants(start: int, stop: int, moved: np.ndarray, out: np.ndarray) -> None:
    """Determinant of d(moved)/d(index): central differences, one-sided at the edges."""
    nx, ny, nz = out.shape
    d = np.empty((3, 3))
    for i in range(start, stop):
        i0, i1 = max(i - 1, 0), min(i + 1, nx - 1)
        for j in range(ny):
            j0, j1 = max(j - 1, 0), min(j + 1, ny - 1)
            for k in range(nz):
                k0, k1 = max(k - 1, 0), min(k + 1, nz - 1)
                for c in range(3):
                    d[c, 0] = moved[i1, j, k, c] - moved[i0, j, k, c]
                    d[c, 1] = moved[i, j1, k, c] - moved[i, j0, k, c]
                    d[c, 2] = moved[i, j, k1, c] - moved[i, j, k0, c] if nz > 1 else 1.0 * (c == 2)
                out[i, j, k] = (
                    d[0, 0] * (d[1, 1] * d[2, 2] - d[1, 2] * d[2, 1])
                    - d[0, 1] * (d[1, 0] * d[2, 2] - d[1, 2] * d[2, 0])
                    + d[0, 2] * (d[1, 0] * d[2, 1] - d[1, 1] * d[2, 0])
                ) / ((i1 - i0) * (j1 - j0) * max(k1 - k0, 1))
