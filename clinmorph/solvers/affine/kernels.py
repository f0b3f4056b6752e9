"""The affine search's cost and its optimiser, compiled whole so that many starts cost little.

Target points come in groups. In each, the scan's intensities are regressed on the target's, and the
cost is the share of variance left. With groups of like intensity that is a correlation ratio, which
has a wide basin; with small blocks it is squared local correlation, which is exact. Neither assumes a
contrast.

A pose is a (3, 4) matrix from centred target points to scan millimetres, changed by 12 parameters:
translation, rotation, overall scale, two further scales and three shears.
"""

import numpy as np

from clinmorph.geometry.kernels import apply_matrix, bracket
from clinmorph.runtime.parallel import inline_kernel, kernel

PARAMETER_COUNT = 12
_NOISE_VARIANCE = 0.03**2  # of intensities whose foreground is near 1: flat blocks do not count


@kernel
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Compose two (3, 4) matrices. By hand, since `@` would import SciPy's BLAS."""
    out = np.empty((3, 4))
    for i in range(3):
        for j in range(4):
            out[i, j] = a[i, 0] * b[0, j] + a[i, 1] * b[1, j] + a[i, 2] * b[2, j]
        out[i, 3] += a[i, 3]
    return out


@kernel
def pose_matrix(base: np.ndarray, parameters: np.ndarray, radius_mm: float) -> np.ndarray:
    """`base` changed by `parameters`, each of which moves a point at `radius_mm` by about its value."""
    p, r = parameters, radius_mm
    shape = np.zeros((3, 4))
    shape[0, 0] = np.exp((p[6] + p[7] - p[8] / 2) / r)
    shape[1, 1] = np.exp((p[6] - p[7] - p[8] / 2) / r)
    shape[2, 2] = np.exp((p[6] + p[8]) / r)
    shape[1, 2] = shape[2, 1] = p[9] / r
    shape[0, 2] = shape[2, 0] = p[10] / r
    shape[0, 1] = shape[1, 0] = p[11] / r
    for axis in range(3):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = np.cos(p[3 + axis] / r), np.sin(p[3 + axis] / r)
        for j in range(3):
            first, second = shape[a, j], shape[b, j]
            shape[a, j], shape[b, j] = cos * first - sin * second, sin * first + cos * second
        shape[axis, 3] = p[axis]
    return _product(base, shape)


@inline_kernel
def value_and_slopes(volume: np.ndarray, x: float, y: float, z: float) -> tuple:
    """Trilinear value and its exact derivatives along the voxel axes. The edge value holds outside."""
    i0, i1, wx = bracket(x, volume.shape[0])
    j0, j1, wy = bracket(y, volume.shape[1])
    k0, k1, wz = bracket(z, volume.shape[2])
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
def _point_weights(points: np.ndarray, weights: np.ndarray, to_voxel: np.ndarray, out: np.ndarray) -> None:
    """The scan's confidence at each point, fading to 0 across the edge of its field of view."""
    for n in range(len(points)):
        x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
        nx, ny, nz = weights.shape
        depth = min(min(x + 1, nx - x), min(y + 1, ny - y), min(z + 1, nz - z))
        out[n] = min(depth, 1.0) * value_and_slopes(weights, x, y, z)[0] if depth > 0 else 0.0


@kernel
def explained_variance(
    volume: np.ndarray, to_voxel: np.ndarray, target: tuple, weights: np.ndarray, gradient: np.ndarray
) -> float:
    """The score, 0 to 1, and in `gradient` its derivative by the (3, 4) matrix `to_voxel`.

    Points out of view add nothing, so that a pose gains nothing by leaving the scan.
    """
    points, values, edges, is_local = target
    sampled = np.empty((len(points), 4), np.float32)
    fits = np.zeros((len(edges) - 1, 6))  # weight, both means, slope, both variances
    all_w = all_s = all_ss = all_left = 1e-9
    for group in range(len(edges) - 1):
        w = f = s = ff = ss = fs = 0.0
        for n in range(edges[group], edges[group + 1]):
            x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
            value, sampled[n, 1], sampled[n, 2], sampled[n, 3] = value_and_slopes(volume, x, y, z)
            sampled[n, 0] = value
            weight = np.float64(weights[n])
            w += weight
            f += weight * values[n]
            s += weight * value
            ff += weight * values[n] * values[n]
            ss += weight * value * value
            fs += weight * values[n] * value
        if w > 4.0:
            covariance = fs - f * s / w
            slope = covariance / (ff - f * f / w + w * _NOISE_VARIANCE)
            fit = fits[group]
            fit[0], fit[1], fit[2], fit[3] = w, f / w, s / w, slope
            fit[4], fit[5] = slope * covariance, ss - s * s / w + w * _NOISE_VARIANCE
            all_w, all_s, all_ss, all_left = all_w + w, all_s + s, all_ss + ss, all_left + fit[5] - fit[4]
    all_variance = all_ss - all_s * all_s / all_w + all_w * _NOISE_VARIANCE
    score = 0.0 if is_local else (1 - all_left / all_variance) * all_w / len(points)
    gradient[:] = 0.0
    for group in range(len(edges) - 1):
        w, mean_f, mean_s, slope = fits[group, 0], fits[group, 1], fits[group, 2], fits[group, 3]
        if w == 0:
            continue
        # d(score)/d(sample) is linear in the target's value and in the sample.
        if is_local:
            share, scale = fits[group, 4] / fits[group, 5], 2 * w / (fits[group, 5] * len(points))
            score += share * w / len(points)
            by_s, constant = -share, share * mean_s - slope * mean_f
        else:
            left, scale = all_left / all_variance, 2 * all_w / (all_variance * len(points))
            by_s, constant = left - 1, mean_s - slope * mean_f - left * all_s / all_w
        for n in range(edges[group], edges[group + 1]):
            pull = scale * weights[n] * (slope * values[n] + by_s * sampled[n, 0] + constant)
            for i in range(3):
                along = pull * sampled[n, i + 1]
                gradient[i, 0] += along * points[n, 0]
                gradient[i, 1] += along * points[n, 1]
                gradient[i, 2] += along * points[n, 2]
                gradient[i, 3] += along
    return score


@kernel
def _cost(problem: tuple, parameters: np.ndarray, gradient: np.ndarray) -> float:
    volume, base, target, weights, radius_mm, stiffness = problem
    to_voxel, by_matrix = pose_matrix(base, parameters, radius_mm), np.empty((3, 4))
    cost = -explained_variance(volume, to_voxel, target, weights, by_matrix)
    for k in range(PARAMETER_COUNT):
        gradient[k] = 0.0
        if stiffness[k] < 0:
            continue
        parameters[k] += 1e-4
        nudged = pose_matrix(base, parameters, radius_mm)
        parameters[k] -= 1e-4
        for i in range(3):
            for j in range(4):
                gradient[k] -= by_matrix[i, j] * (nudged[i, j] - to_voxel[i, j]) * 1e4
        cost += stiffness[k] * (parameters[k] / radius_mm) ** 2
        gradient[k] += 2 * stiffness[k] * parameters[k] / radius_mm**2
    return cost


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _minimise(problem: tuple, parameters: np.ndarray, step_mm: float, evaluations: int) -> float:
    """BFGS with steps of at most `step_mm`, changing `parameters` in place."""
    size = PARAMETER_COUNT
    gradient, trial_gradient, trial = np.empty(size), np.empty(size), np.empty(size)
    step, change, mapped = np.empty(size), np.empty(size), np.empty(size)
    cost = _cost(problem, parameters, gradient)
    inverse_hessian = np.zeros((size, size))
    for k in range(size):
        inverse_hessian[k, k] = 0.5 * step_mm / np.sqrt(_dot(gradient, gradient) + 1e-20)
    limit_mm = step_mm
    for _ in range(evaluations):
        for k in range(size):
            step[k] = -_dot(inverse_hessian[k], gradient)
        length_mm = np.sqrt(_dot(step, step))
        if min(length_mm, limit_mm) < 0.005 * step_mm:
            break
        for k in range(size):
            step[k] *= min(1.0, limit_mm / length_mm)
            trial[k] = parameters[k] + step[k]
        trial_cost = _cost(problem, trial, trial_gradient)
        for k in range(size):
            change[k] = trial_gradient[k] - gradient[k]
        curvature = _dot(step, change)
        if curvature > 1e-12:
            for k in range(size):
                mapped[k] = _dot(inverse_hessian[k], change)
            outer = (1 + _dot(change, mapped) / curvature) / curvature
            for i in range(size):
                for j in range(size):
                    cross = (mapped[i] * step[j] + step[i] * mapped[j]) / curvature
                    inverse_hessian[i, j] += outer * step[i] * step[j] - cross
        if trial_cost < cost:
            cost, limit_mm = trial_cost, step_mm
            for k in range(size):
                parameters[k], gradient[k] = trial[k], trial_gradient[k]
        else:
            limit_mm = 0.4 * min(length_mm, limit_mm)
    return cost


@kernel
def optimise_poses(
    start: int,
    stop: int,
    scan: tuple,
    target: tuple,
    settings: tuple,
    bases: np.ndarray,
    parameters: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Improve each pose's parameters in place. A negative stiffness holds a parameter fixed."""
    volume, scan_weights, world_to_voxel = scan
    radius_mm, stiffness, step_mm, evaluations = settings
    weights = np.empty(len(target[0]), np.float32)
    for pose in range(start, stop):
        base = _product(world_to_voxel, bases[pose])
        # Weights stay fixed within a round, which keeps the gradient exact. The last round only scores.
        for budget in (evaluations, evaluations // 2, 0):
            _point_weights(target[0], scan_weights, pose_matrix(base, parameters[pose], radius_mm), weights)
            problem = (volume, base, target, weights, radius_mm, stiffness)
            scores[pose] = -_minimise(problem, parameters[pose], step_mm, budget)
