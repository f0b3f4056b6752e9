"""The affine search's score, compiled to take sixteen points at a time.

Target points come in groups. In each, the scan's intensities are regressed on the target's, and the
score is the share of variance explained. With groups of like intensity that is a correlation ratio, which
has a wide basin; with small blocks it is squared local correlation, which is exact. Neither assumes a
contrast.
"""

import numpy as np

from clinmorph.runtime import lanes
from clinmorph.runtime.lanes import WIDTH, Lanes
from clinmorph.runtime.parallel import inline_kernel, kernel

_NOISE_VARIANCE = 0.03**2  # of intensities whose foreground is near 1: flat blocks do not count
_VALUE, _IS_POINT = 3, 4  # rows of the table, after x, y and z


@kernel
def in_lanes(target: tuple) -> tuple:
    """A level's samples as (table, group edges, whether groups are blocks, the number of points).

    The table has a column for each point, and blank ones that fill each group's last lanes.
    """
    points, values, edges, is_local = target
    padded = np.zeros(len(edges), np.int64)
    for group in range(len(edges) - 1):
        padded[group + 1] = padded[group] + (edges[group + 1] - edges[group] + WIDTH - 1) // WIDTH * WIDTH
    table = np.zeros((5, padded[-1]), np.float32)
    for group in range(len(edges) - 1):
        for n in range(edges[group], edges[group + 1]):
            column = padded[group] + n - edges[group]
            for axis in range(3):
                table[axis, column] = points[n, axis]
            table[_VALUE, column], table[_IS_POINT, column] = values[n], 1
    return table, padded, is_local, len(points)


@inline_kernel
def _row(table: np.ndarray, row: int, column: int) -> Lanes:
    return lanes.load(table, row * table.shape[1] + column)


@inline_kernel
def _positions(m: np.ndarray, table: np.ndarray, column: int) -> tuple:
    x, y, z = _row(table, 0, column), _row(table, 1, column), _row(table, 2, column)
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@inline_kernel
def _bracket(position: Lanes, length: int) -> tuple:
    """The lower voxel, the weight of the upper one, and 1 between the axis's ends or else 0."""
    clamped = lanes.minimum(lanes.maximum(position, 0), length - 1)
    low = lanes.minimum(lanes.floor(clamped), max(length - 2, 0))
    return low, clamped - low, lanes.where_at_least(clamped * (clamped - (length - 1)), 0, 0, 1)


@inline_kernel
def _values_and_slopes(volume: np.ndarray, x: Lanes, y: Lanes, z: Lanes) -> tuple:
    """Trilinear values and their exact derivatives along the voxel axes. The edge value holds outside."""
    nx, ny, nz = volume.shape
    (i, wx, in_x), (j, wy, in_y), (k, wz, in_z) = _bracket(x, nx), _bracket(y, ny), _bracket(z, nz)
    step_x, step_y, step_z = ny * nz * (nx > 1), nz * (ny > 1), 1 * (nz > 1)
    v00, d00 = _along_z(volume, i, j, k, 0, step_z, wz)
    v01, d01 = _along_z(volume, i, j, k, step_y, step_z, wz)
    v10, d10 = _along_z(volume, i, j, k, step_x, step_z, wz)
    v11, d11 = _along_z(volume, i, j, k, step_x + step_y, step_z, wz)
    e0, e1 = v01 - v00, v11 - v10
    v0, v1, d0, d1 = v00 + wy * e0, v10 + wy * e1, d00 + wy * (d01 - d00), d10 + wy * (d11 - d10)
    return v0 + wx * (v1 - v0), in_x * (v1 - v0), in_y * (e0 + wx * (e1 - e0)), in_z * (d0 + wx * (d1 - d0))


@inline_kernel
def _along_z(
    volume: np.ndarray, i: Lanes, j: Lanes, k: Lanes, offset: int, step: int, weight: Lanes
) -> tuple:
    first = lanes.gather(volume, i, j, k, offset)
    slopes = lanes.gather(volume, i, j, k, offset + step) - first
    return first + weight * slopes, slopes


@kernel
def point_weights(table: np.ndarray, weights: np.ndarray, to_voxel: np.ndarray, out: np.ndarray) -> None:
    """The scan's confidence at each point, fading to 0 across the edge of its field of view."""
    nx, ny, nz = weights.shape
    for column in range(0, len(out), WIDTH):
        x, y, z = _positions(to_voxel, table, column)
        depth = lanes.minimum(lanes.minimum(x + 1, nx - x), lanes.minimum(y + 1, ny - y))
        depth = lanes.maximum(lanes.minimum(depth, lanes.minimum(z + 1, nz - z)), 0)
        shown = lanes.minimum(depth, _row(table, _IS_POINT, column))
        lanes.store(out, column, shown * _values_and_slopes(weights, x, y, z)[0])


@kernel
def explained_variance(
    volume: np.ndarray, to_voxel: np.ndarray, target: tuple, weights: np.ndarray, gradient: np.ndarray
) -> float:
    """The score, 0 to 1, and in `gradient` its derivative by the (3, 4) matrix `to_voxel`.

    `target` is from `in_lanes`. Points out of view add nothing, so a pose gains nothing by leaving the scan.
    """
    table, edges, is_local, point_count = target
    sampled = np.empty((4, len(weights)), np.float32)
    fits = np.zeros((len(edges) - 1, 6))  # weight, both means, slope, both variances
    all_w = all_s = all_ss = all_left = 1e-9
    for group in range(len(edges) - 1):
        w, f, s, ff, ss, fs = _sample(volume, to_voxel, table, weights, edges[group : group + 2], sampled)
        if w > 4.0:
            covariance = fs - f * s / w
            slope = covariance / (ff - f * f / w + w * _NOISE_VARIANCE)
            fit = fits[group]
            fit[0], fit[1], fit[2], fit[3] = w, f / w, s / w, slope
            fit[4], fit[5] = slope * covariance, ss - s * s / w + w * _NOISE_VARIANCE
            all_w, all_s, all_ss, all_left = all_w + w, all_s + s, all_ss + ss, all_left + fit[5] - fit[4]
    all_variance = all_ss - all_s * all_s / all_w + all_w * _NOISE_VARIANCE
    score = 0.0 if is_local else (1 - all_left / all_variance) * all_w / point_count
    sums = np.zeros((3, 4, WIDTH), np.float32)
    for group in range(len(edges) - 1):
        w, mean_f, mean_s, slope = fits[group, 0], fits[group, 1], fits[group, 2], fits[group, 3]
        if w == 0:
            continue
        # d(score)/d(sample) is linear in the target's value and in the sample.
        if is_local:
            share, scale = fits[group, 4] / fits[group, 5], 2 * w / (fits[group, 5] * point_count)
            score += share * w / point_count
            by_s, constant = -share, share * mean_s - slope * mean_f
        else:
            left, scale = all_left / all_variance, 2 * all_w / (all_variance * point_count)
            by_s, constant = left - 1, mean_s - slope * mean_f - left * all_s / all_w
        for column in range(edges[group], edges[group + 1], WIDTH):
            pull = slope * _row(table, _VALUE, column) + by_s * _row(sampled, 0, column) + constant
            pull = scale * lanes.load(weights, column) * pull
            for i in range(3):
                along = pull * _row(sampled, i + 1, column)
                for j in range(4):
                    at, term = (4 * i + j) * WIDTH, along * _row(table, j, column) if j < 3 else along
                    lanes.store(sums, at, lanes.load(sums, at) + term)
    for i in range(3):
        for j in range(4):
            gradient[i, j] = lanes.total(lanes.load(sums, (4 * i + j) * WIDTH))
    return score


@inline_kernel
def _sample(
    volume: np.ndarray,
    to_voxel: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    sampled: np.ndarray,
) -> tuple:
    """Fill one group's columns of `sampled` with the scan and its slopes. Return the regression's sums."""
    w = f = s = ff = ss = fs = lanes.tile((0.0,))
    for column in range(edges[0], edges[1], WIDTH):
        x, y, z = _positions(to_voxel, table, column)
        found = _values_and_slopes(volume, x, y, z)
        for row in range(4):
            lanes.store(sampled, row * len(weights) + column, found[row])
        weight, wanted = lanes.load(weights, column), _row(table, _VALUE, column)
        weighted_f, weighted_s = weight * wanted, weight * found[0]
        w, f, s = w + weight, f + weighted_f, s + weighted_s
        ff, ss, fs = ff + weighted_f * wanted, ss + weighted_s * found[0], fs + weighted_f * found[0]
    return _total(w), _total(f), _total(s), _total(ff), _total(ss), _total(fs)


@inline_kernel
def _total(values: Lanes) -> float:
    return np.float64(lanes.total(values))
