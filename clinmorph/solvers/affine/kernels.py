"""The affine search's optimiser, compiled whole so that many starts cost little. `score.py` has its score.

A pose is a (3, 4) matrix from centred target points to scan millimetres, changed by 12 parameters:
translation, rotation, overall scale, two further scales and three shears.
"""

import numpy as np

from clinmorph.runtime.parallel import inline_kernel, kernel
from clinmorph.solvers.affine.score import explained_variance, in_lanes, point_weights

PARAMETER_COUNT = 12


@inline_kernel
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


@inline_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inline_kernel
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
    table = in_lanes(target)
    weights = np.empty(table[0].shape[1], np.float32)
    for pose in range(start, stop):
        base = _product(world_to_voxel, bases[pose])
        # Weights stay fixed within a round, which keeps the gradient exact. The last round only scores.
        for budget in (evaluations, evaluations // 2, 0):
            point_weights(table[0], scan_weights, pose_matrix(base, parameters[pose], radius_mm), weights)
            problem = (volume, base, table, weights, radius_mm, stiffness)
            scores[pose] = -_minimise(problem, parameters[pose], step_mm, budget)
