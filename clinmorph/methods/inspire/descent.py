"""One iteration of stochastic gradient descent with momentum on both splines (equations 15 and 21)."""

from typing import NamedTuple

import numpy as np

from clinmorph.geometry.kernels import bracket
from clinmorph.methods.inspire.distance import Tree, estimate_distances
from clinmorph.methods.inspire.sampling import Source, draw_points
from clinmorph.methods.inspire.spline import Spline, inconsistency_gradients, move_points, spread
from clinmorph.runtime.parallel import kernel, run_ranges

_WEIGHT_FLOOR = 0.01  # the paper's epsilon


class Rules(NamedTuple):
    """A level's settings, with lengths in voxels of the working grid.

    Attributes:
        factor, origin: a voxel of the level's images lies at `origin + factor * index`.
        limits: d_max and d_t in voxels of the level's images, and beta.
    """

    factor: float
    origin: tuple[float, float, float]
    limits: tuple[float, float, float]
    edge_share: float
    consistency: float
    step: float
    momentum: float


class Samples(NamedTuple):
    """One direction's points, where they move to, and what each adds to either spline's sums."""

    points: np.ndarray
    moved: np.ndarray
    weights: np.ndarray
    for_own: np.ndarray
    for_other: np.ndarray


class Direction:
    """One image, the spline that takes it to the other, and the other's tree and confidence."""

    def __init__(
        self, spline: Spline, source: Source, tree: Tree, point_count: int, trust: np.ndarray | None = None
    ) -> None:
        self.spline, self.source, self.tree, self.trust = spline, source, tree, trust
        self.sums = spline._replace(coefficients=np.zeros_like(spline.coefficients))
        self.velocity = np.zeros_like(spline.coefficients)
        points, moved, for_own, for_other = np.zeros((4, point_count, 4), np.float32)
        self.samples = Samples(points, moved, np.zeros(point_count, np.float32), for_own, for_other)
        self.scratch = np.zeros((2, point_count, 4), np.float32)


def descend(forward: Direction, reverse: Direction, rules: Rules, phases: np.ndarray) -> None:
    """Move both splines one step. `phases` holds five random numbers from 0 to 1 for each direction."""
    pairs = (forward, reverse), (reverse, forward)
    count = len(forward.samples.points)

    def measure(start: int, stop: int) -> None:
        for (own, other), own_phases in zip(pairs, phases, strict=True):
            # Points on edges come first and cost more, so a thread takes its share of either half.
            for first, last in ((start // 2, stop // 2), (count - (stop + 1) // 2, count - (start + 1) // 2)):
                measure_points(first, last, own, other, rules, own_phases)

    def update(start: int, stop: int) -> None:
        for own, other in pairs:
            spread(start, stop, own.sums, own.samples.points, own.samples.for_own)
            spread(start, stop, own.sums, other.samples.moved, other.samples.for_other)
            _step(start, stop, own.spline.coefficients, own.sums.coefficients, own.velocity, rules)

    run_ranges(measure, count)
    run_ranges(update, forward.velocity.shape[1])


def measure_points(
    start: int, stop: int, own: Direction, other: Direction, rules: Rules, phases: np.ndarray
) -> None:
    """Draw points, and find the objective's gradient by where each moves to and by where it returns."""
    points, moved, weights, for_own, for_other = own.samples
    on_level, distances = own.scratch
    draw_points(start, stop, own.source, rules.edge_share, phases, points, weights)
    _rescale(start, stop, points, rules.factor, rules.origin, points)
    move_points(start, stop, own.spline, points, moved)
    x, y, z = (-at / rules.factor for at in rules.origin)
    _rescale(start, stop, moved, 1 / rules.factor, (x, y, z), on_level)
    if own.trust is not None:
        _trust(start, stop, own.trust, on_level, weights)
    estimate_distances(start, stop, own.tree, on_level, weights, phases[4], rules.limits, distances)
    inconsistency_gradients(start, stop, other.spline, points, moved, for_own, for_other)
    _weigh(start, stop, own.samples, distances, rules)


@kernel
def _rescale(
    start: int, stop: int, points: np.ndarray, factor: float, origin: tuple, out: np.ndarray
) -> None:
    for n in range(start, stop):
        out[n, 0], out[n, 1] = origin[0] + factor * points[n, 0], origin[1] + factor * points[n, 1]
        out[n, 2], out[n, 3] = origin[2] + factor * points[n, 2], points[n, 3]


@kernel
def _trust(start: int, stop: int, confidence: np.ndarray, moved: np.ndarray, weights: np.ndarray) -> None:
    """Weigh each point by the other image's confidence where it lands: the paper's crisp mask, made soft."""
    nx, ny, nz = confidence.shape
    for n in range(start, stop):
        i, j = bracket(moved[n, 0] + 0.5, nx)[0], bracket(moved[n, 1] + 0.5, ny)[0]
        weights[n] *= confidence[i, j, bracket(moved[n, 2] + 0.5, nz)[0]]


@kernel
def _weigh(start: int, stop: int, samples: Samples, distances: np.ndarray, rules: Rules) -> None:
    """Join the two terms. The last column is the point's part in the scaling of equation 21.

    Consistency holds at every point, whatever its weight, since the inverse is used everywhere. Its part
    in the scaling grows with the step, or it would overshoot where no intensity holds the splines.
    """
    _, _, weights, for_own, for_other = samples
    pull = np.float32(rules.consistency / 2)
    damping = np.float32(pull * max(rules.step, 1.0))
    for n in range(start, stop):
        weight = weights[n] * np.float32(0.5)
        for axis in range(3):
            for_own[n, axis] = weight * distances[n, axis] + pull * for_own[n, axis]
            for_other[n, axis] *= pull
        for_own[n, 3], for_other[n, 3] = max(weight + pull, damping + damping), damping


@kernel
def _step(
    start: int, stop: int, coefficients: np.ndarray, sums: np.ndarray, velocity: np.ndarray, rules: Rules
) -> None:
    """Apply the scaled gradient with momentum, and clear the sums."""
    kept, fresh, step = np.float32(rules.momentum), np.float32(1 - rules.momentum), np.float32(rules.step)
    for i in range(len(sums)):
        for j in range(start, stop):
            for k in range(sums.shape[2]):
                scale = fresh / (sums[i, j, k, 3] + np.float32(_WEIGHT_FLOOR))
                for axis in range(3):
                    speed = kept * velocity[i, j, k, axis] + scale * sums[i, j, k, axis]
                    speed = speed if abs(speed) > 1e-12 else np.float32(0)  # denormal numbers are slow
                    velocity[i, j, k, axis] = speed
                    coefficients[i, j, k, axis] -= step * speed
                    sums[i, j, k, axis] = 0
                sums[i, j, k, 3] = 0
