"""The refinement's compiled inner loops. `torch_objective.py` states the same objective in plain PyTorch.

`placement` is a (3, 7) matrix that gives an atlas voxel position from (i, j, k, 1, ux, uy, uz): a
voxel of the scan's working grid and its displacement.
"""

import numpy as np

from clinmorph.geometry.kernels import bracket
from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import inline_kernel, kernel

CLASS_COUNT = lanes.WIDTH  # a voxel's classes are one vector
VARIANCE_FLOOR = 0.03**2
SMALLEST_VOLUME_RATIO = 0.05  # the folding penalty starts below this
FOLDING_WEIGHT = 250.0
_SQUARES_THAT_MAY_FOLD = 0.5  # gentler slopes cannot shrink a cell enough to be penalised
# The directions in which a knot's volume is measured. With one alone, a strong pull folds the others.
CORNERS = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))


@inline_kernel
def _position(placement: np.ndarray, displacement: np.ndarray, i: int, j: int, k: int) -> tuple:
    m, x, y, z = placement, np.float32(i), np.float32(j), np.float32(k)
    ux, uy, uz = displacement[i, j, k, 0], displacement[i, j, k, 1], displacement[i, j, k, 2]
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] + m[0, 4] * ux + m[0, 5] * uy + m[0, 6] * uz,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] + m[1, 4] * ux + m[1, 5] * uy + m[1, 6] * uz,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] + m[2, 4] * ux + m[2, 5] * uy + m[2, 6] * uz,
    )


@inline_kernel
def _by_displacement(m: np.ndarray, axis: int, dx: float, dy: float, dz: float) -> float:
    return m[0, 4 + axis] * dx + m[1, 4 + axis] * dy + m[2, 4 + axis] * dz


@inline_kernel
def _value_and_slopes(volume: np.ndarray, x: float, y: float, z: float) -> tuple:
    """Trilinear value and its exact derivatives along the voxel axes. The edge value holds outside."""
    i0, i1, wx = bracket(x, volume.shape[0])
    j0, j1, wy = bracket(y, volume.shape[1])
    k0, k1, wz = bracket(z, volume.shape[2])
    for ahead in (i0, i1):  # as in `_classes_and_slopes`
        lanes.prefetch(
            volume, (np.int64(ahead) * volume.shape[1] + np.int64(j0) + 4) * volume.shape[2] + np.int64(k0)
        )
    d00, d01 = volume[i0, j0, k1] - volume[i0, j0, k0], volume[i0, j1, k1] - volume[i0, j1, k0]
    d10, d11 = volume[i1, j0, k1] - volume[i1, j0, k0], volume[i1, j1, k1] - volume[i1, j1, k0]
    v00, v01 = volume[i0, j0, k0] + wz * d00, volume[i0, j1, k0] + wz * d01
    v10, v11 = volume[i1, j0, k0] + wz * d10, volume[i1, j1, k0] + wz * d11
    v0, v1 = v00 + wy * (v01 - v00), v10 + wy * (v11 - v10)
    d0, d1 = d00 + wy * (d01 - d00), d10 + wy * (d11 - d10)
    zero = np.float32(0)
    return (
        v0 + wx * (v1 - v0),
        v1 - v0 if x > 0 else zero,
        v01 - v00 + wx * (v11 - v10 - v01 + v00) if y > 0 else zero,
        d0 + wx * (d1 - d0) if z > 0 else zero,
    )


@kernel
def warp_atlas(
    start: int,
    stop: int,
    atlas: np.ndarray,
    placement: np.ndarray,
    displacement: np.ndarray,
    scan: np.ndarray,
    weights: np.ndarray,
    warped: np.ndarray,
    products: np.ndarray,
) -> None:
    """Fill `warped` with the atlas and its slopes, and `products` with the three terms to be summed."""
    for i in range(start, stop):
        for j in range(scan.shape[1]):
            for k in range(scan.shape[2]):
                weight = weights[i, j, k]
                if weight == 0:
                    continue
                x, y, z = _position(placement, displacement, i, j, k)
                value, dx, dy, dz = _value_and_slopes(atlas, x, y, z)
                warped[i, j, k, 0] = value
                for axis in range(3):
                    warped[i, j, k, axis + 1] = _by_displacement(placement, axis, dx, dy, dz)
                products[i, j, 0, k] = weight * value
                products[i, j, 1, k] = weight * value * value
                products[i, j, 2, k] = weight * value * scan[i, j, k]


@kernel
def window_sums(start: int, stop: int, values: np.ndarray, radii: np.ndarray, out: np.ndarray) -> None:
    """Sum an (X, Y, C, Z) array over a box about each voxel, one plane at a time to stay in cache."""
    nx, ny, channels, nz = values.shape
    row, margin = channels * nz, radii[1] * channels * nz
    planes, out_planes = values.reshape(nx, ny * row), out.reshape(nx, ny * row)
    over_x = np.zeros(ny * row + 2 * margin, np.float32)
    over_y = np.zeros(ny * row + 2 * radii[2], np.float32)
    depth = np.empty(ny * row, np.int32)
    for n in range(ny * row):
        depth[n] = n % nz
    for i in range(start, stop):
        total = over_x[margin : margin + ny * row]
        total[:] = 0
        for other in range(max(i - radii[0], 0), min(i + radii[0] + 1, nx)):
            part = planes[other]
            for n in range(len(total)):
                total[n] += part[n]
        total = over_y[radii[2] : radii[2] + ny * row]
        total[:] = 0
        for shift in range(2 * radii[1] + 1):
            part = over_x[shift * row :]
            for n in range(len(total)):
                total[n] += part[n]
        total = out_planes[i]
        total[:] = 0
        for shift in range(-radii[2], radii[2] + 1):
            part = over_y[radii[2] + shift :]
            for n in range(len(total)):
                total[n] += part[n] * np.float32((depth[n] >= -shift) & (depth[n] < nz - shift))


@kernel
def local_correlation(start: int, stop: int, statistics: np.ndarray, sums: np.ndarray) -> float:
    """Return the weighted sum of squared correlations, and replace `sums` by its three derivatives.

    `statistics` holds for each window its share of the loss, 1 / its weight, and the scan's mean and
    floored variance.
    """
    total = 0.0
    two, floor = np.float32(2), np.float32(VARIANCE_FLOOR)
    for i in range(start, stop):
        for j in range(sums.shape[1]):
            fixed, moving = statistics[i, j], sums[i, j]
            row_total = np.float32(0)
            for k in range(sums.shape[3]):
                share, per_weight, scan_mean = fixed[0, k], fixed[1, k], fixed[2, k]
                mean = moving[0, k] * per_weight
                variance = max(moving[1, k] * per_weight - mean * mean, np.float32(0)) + floor
                covariance = moving[2, k] * per_weight - mean * scan_mean
                ratio = share * covariance / (fixed[3, k] * variance)
                row_total += ratio * covariance
                by_scan = two * ratio * per_weight
                by_atlas = -by_scan * covariance / variance
                moving[0, k], moving[1, k] = by_scan, by_atlas
                moving[2, k] = -by_scan * scan_mean - by_atlas * mean
            total += float(row_total)
    return total


@kernel
def correlation_gradient(
    start: int,
    stop: int,
    scan: np.ndarray,
    weights: np.ndarray,
    warped: np.ndarray,
    sums: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Set `gradient` to the derivative of minus the correlation by each voxel's displacement."""
    for i in range(start, stop):
        for j in range(scan.shape[1]):
            for k in range(scan.shape[2]):
                pull = scan[i, j, k] * sums[i, j, 0, k] + warped[i, j, k, 0] * sums[i, j, 1, k]
                pull = -weights[i, j, k] * (pull + sums[i, j, 2, k])
                for axis in range(3):
                    gradient[i, j, k, axis] = pull * warped[i, j, k, axis + 1]


@inline_kernel
def _along_z(atlas: np.ndarray, low: int, step: int, weight: float) -> tuple:
    """The classes between two voxels, and their slopes."""
    first = lanes.load_bytes(atlas, low)
    slopes = lanes.load_bytes(atlas, low + step) - first
    return first + weight * slopes, slopes


@inline_kernel
def _classes_and_slopes(atlas: np.ndarray, x: float, y: float, z: float) -> tuple:
    nx, ny, nz, _ = atlas.shape
    (i0, i1, wx), (j0, j1, wy), (k0, k1, wz) = bracket(x, nx), bracket(y, ny), bracket(z, nz)
    first = ((np.int64(i0) * ny + np.int64(j0)) * nz + np.int64(k0)) * CLASS_COUNT
    step_x, step_y = np.int64(i1 - i0) * ny * nz * CLASS_COUNT, np.int64(j1 - j0) * nz * CLASS_COUNT
    step_z = np.int64(k1 - k0) * CLASS_COUNT
    # Thick slices stride through the atlas, so the processor cannot guess the next rows by itself.
    # A step that takes every second row of the scan needs two new ones.
    for ahead in (first + 4 * step_y, first + 5 * step_y):
        for plane in (ahead, ahead + step_x):
            lanes.prefetch(atlas, plane)
            lanes.prefetch(atlas, plane + step_z)
    v00, d00 = _along_z(atlas, first, step_z, wz)
    v01, d01 = _along_z(atlas, first + step_y, step_z, wz)
    v10, d10 = _along_z(atlas, first + step_x, step_z, wz)
    v11, d11 = _along_z(atlas, first + step_x + step_y, step_z, wz)
    e0, e1 = v01 - v00, v11 - v10
    v0, v1, d0, d1 = v00 + wy * e0, v10 + wy * e1, d00 + wy * (d01 - d00), d10 + wy * (d11 - d10)
    return v0 + wx * (v1 - v0), v1 - v0, e0 + wx * (e1 - e0), d0 + wx * (d1 - d0)


@kernel
def tissue_mismatch(
    start: int,
    stop: int,
    atlas: np.ndarray,
    placement: np.ndarray,
    displacement: np.ndarray,
    scan: np.ndarray,
    shares: np.ndarray,
    emphasis: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Return the weighted squared difference of uint8 class probabilities, and add its gradient."""
    _, ny, nz = shares.shape
    total, zero, weights = 0.0, np.float32(0), lanes.load(emphasis, 0)
    for i in range(start, stop):
        losses = zero * weights
        for j in range(ny):
            for k in range(nz):
                if shares[i, j, k] == 0:
                    continue
                x, y, z = _position(placement, displacement, i, j, k)
                classes, along_x, along_y, along_z = _classes_and_slopes(atlas, x, y, z)
                errors = classes - lanes.load_bytes(scan, ((i * ny + j) * nz + k) * CLASS_COUNT)
                share = shares[i, j, k] * np.float32(1 / 255**2)
                pulls = weights * errors
                losses = losses + share * pulls * errors
                dx = lanes.total(pulls * along_x) if x > 0 else zero
                dy = lanes.total(pulls * along_y) if y > 0 else zero
                dz = lanes.total(pulls * along_z) if z > 0 else zero
                for axis in range(3):
                    gradient[i, j, k, axis] += (share + share) * _by_displacement(placement, axis, dx, dy, dz)
        total += lanes.total(losses)
    return total


@kernel
def roughness(
    coefficients: np.ndarray, spacing_mm: np.ndarray, smoothness: float, share: float, gradient: np.ndarray
) -> float:
    """Return squared slopes plus a penalty on nearly folded cells, and add their gradient."""
    nx, ny, nz, _ = coefficients.shape
    values, pulls = coefficients.reshape(-1), gradient.reshape(-1)
    # For each knot, a bound on the squared slopes at any of its corners.
    steepest, squares = np.zeros(nx * ny * nz, np.float32), np.zeros(2 * nx * ny * nz, np.float32)
    rises, total = np.zeros(2 * len(values), np.float32), 0.0
    for axis, (length, stride) in enumerate(((nx, ny * nz), (ny, nz), (nz, 1))):
        # One-sided differences: central ones score a slice-to-slice zigzag as perfectly smooth.
        per_mm, ahead = np.float32(1 / spacing_mm[axis]), values[3 * stride :]
        after, before = rises[len(values) :], rises[len(values) - 3 * stride :]
        for n in range(len(ahead)):
            after[n] = (ahead[n] - values[n]) * per_mm
        for last in range(3 * stride * (length - 1), len(values), 3 * stride * length):
            after[last : last + 3 * stride] = 0
        gain = np.float32(2 * smoothness * share) * per_mm
        for n in range(len(values)):
            pulls[n] += gain * (before[n] - after[n])
        square_after, square_before = squares[len(steepest) :], squares[len(steepest) - stride :]
        for n in range(len(steepest)):
            square_after[n] = after[3 * n] ** 2 + after[3 * n + 1] ** 2 + after[3 * n + 2] ** 2
        for n in range(len(steepest)):
            steepest[n] += max(square_before[n], square_after[n])
            total += smoothness * np.float64(square_after[n])
    slope, pull = np.empty((3, 3), np.float32), np.empty((3, 3), np.float32)
    for n in range(len(steepest)):
        if steepest[n] > _SQUARES_THAT_MAY_FOLD:
            knot = n // (ny * nz), n // nz % ny, n % nz
            total += _folding_about(coefficients, knot, spacing_mm, share, gradient, slope, pull)
    return total * share


@inline_kernel
def _folding_about(
    coefficients: np.ndarray,
    knot: tuple,
    spacing_mm: np.ndarray,
    share: float,
    gradient: np.ndarray,
    slope: np.ndarray,
    pull: np.ndarray,
) -> float:
    """The penalty at a knot's corners, whose gradient is added. `slope` and `pull` are room to work in."""
    (nx, ny, nz, _), (i, j, k), total = coefficients.shape, knot, 0.0
    for corner in range(len(CORNERS)):
        si, sj, sk = CORNERS[corner]
        per_x, per_y, per_z = si / spacing_mm[0], sj / spacing_mm[1], sk / spacing_mm[2]
        i1, j1, k1 = _within(i + si, nx), _within(j + sj, ny), _within(k + sk, nz)
        for c in range(3):
            here = coefficients[i, j, k, c]
            slope[c, 0] = (coefficients[i1, j, k, c] - here) * per_x
            slope[c, 1] = (coefficients[i, j1, k, c] - here) * per_y
            slope[c, 2] = (coefficients[i, j, k1, c] - here) * per_z
        penalty = _folding(slope, share, pull)
        if penalty > 0:
            total += penalty
            for c in range(3):
                px, py, pz = pull[c, 0] * per_x, pull[c, 1] * per_y, pull[c, 2] * per_z
                gradient[i, j, k, c] -= px + py + pz
                gradient[i1, j, k, c] += px
                gradient[i, j1, k, c] += py
                gradient[i, j, k1, c] += pz
    return total


@inline_kernel
def _within(index: int, length: int) -> np.uint64:
    return np.uint64(min(max(index, 0), length - 1))


@inline_kernel
def _cofactor(m: np.ndarray, row: int, column: int) -> float:
    r1, r2, c1, c2 = (row + 1) % 3, (row + 2) % 3, (column + 1) % 3, (column + 2) % 3
    return m[r1, c1] * m[r2, c2] - m[r1, c2] * m[r2, c1]


@inline_kernel
def _folding(slope: np.ndarray, share: float, pull: np.ndarray) -> float:
    for axis in range(3):
        slope[axis, axis] += 1
    shortfall = SMALLEST_VOLUME_RATIO
    for axis in range(3):
        shortfall -= slope[0, axis] * _cofactor(slope, 0, axis)
    if shortfall <= 0:
        return 0.0
    for c in range(3):
        for axis in range(3):
            pull[c, axis] = -2 * FOLDING_WEIGHT * share * shortfall * _cofactor(slope, c, axis)
    return FOLDING_WEIGHT * shortfall * shortfall


@kernel
def adam_step(
    values: np.ndarray, gradient: np.ndarray, moments: np.ndarray, step: int, step_mm: float, floor: float
) -> None:
    """One Adam step on (N, 3) values. A knot's components share one scale, so no axis is favoured."""
    mean_gain, square_gain = np.float32(0.2), np.float32(0.05)
    rate = np.float32(step_mm / (1 - (1 - mean_gain) ** step))
    unbias = np.float32(1 / (1 - (1 - square_gain) ** step))
    for n in range(len(values)):
        square = np.float32(0)
        for c in range(3):
            square += gradient[n, c] * gradient[n, c]
            moments[n, c] += mean_gain * (gradient[n, c] - moments[n, c])
        moments[n, 3] += square_gain * (square - moments[n, 3])
        scale = rate / (np.sqrt(moments[n, 3] * unbias) + np.float32(floor))
        for c in range(3):
            values[n, c] -= scale * moments[n, c]
