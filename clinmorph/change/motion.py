"""How the skull and the brain have moved between two visits, by Gauss-Newton steps on their difference.

Each image is moved by half, in opposite ways, so swapping the visits only changes the sign of a fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from clinmorph.change.bias import (
    HEAD_RADIUS_MM,
    axes_mm,
    log_gain,
    polynomials,
    robust_fit,
    robust_weights,
    some_voxels,
)
from clinmorph.change.halfway import Halfway
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.filters import Banded, filter_axes, smooth
from clinmorph.geometry.sampling import sample_points
from clinmorph.solvers.spline import Spline

_POINTS, _NUDGE_MM = 15_000, 0.6
_AFFINE_STEPS, _SPLINE_STEPS, _SOLVER_STEPS = 4, 3, 12
_KNOTS_MM = 8.0
_STIFFNESS = 0.05
_SKULL_NEARNESS = (0.02, 0.33)  # 2 to 10 mm beyond its inner face
# The strain that a skull's fit can find in an unchanged head: of all axes, and of one for each mm of spacing.
_STRAIN_NOISE, _STRAIN_NOISE_A_MM = 0.001, 0.0018


@dataclass(frozen=True, eq=False)
class Motion:
    """On `grid`, which is `box` of the halfway grid.

    Attributes:
        field_mm: from a point's place in the first visit to its place in the second.
        log_gain: how much brighter the second visit is.
        difference: the second image less the first, with both of those undone.
        correlation: of those two images. It is near 1 if they have one contrast.
    """

    box: tuple[slice, ...]
    grid: Grid
    field_mm: np.ndarray
    log_gain: np.ndarray
    difference: np.ndarray
    correlation: float


def skull_strain(pair: Halfway) -> np.ndarray:
    """How much larger the second scan shows the skull along each axis. Only a scanner makes it so."""
    nearness, (_, y, z) = smooth(pair.inside, pair.grid, 5.0), axes_mm(pair.grid)
    is_vault = z > 0.3 * y[:, None] - 35  # the eyes, the jaw and the neck move
    skull = (nearness > _SKULL_NEARNESS[0]) & (nearness < _SKULL_NEARNESS[1]) & is_vault & pair.seen
    if skull.sum() < _POINTS / 10:
        return np.zeros(3)
    strains = _fit_affine(pair, skull, np.zeros_like(nearness)).diagonal()
    shared = np.average(strains, weights=pair.grid.spacing_mm**-4)  # across thick slices the fit is poor
    own = _beyond(strains - shared, _STRAIN_NOISE_A_MM * pair.grid.spacing_mm)
    return np.asarray(_beyond(shared, _STRAIN_NOISE) + own)


def _beyond(value: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Zero within the noise, and nearly the value itself well past it: Breiman's garrote."""
    return np.asarray(value * (1 - noise**2 / np.maximum(value**2, noise**2)))


def brain_motion(pair: Halfway) -> Motion:
    """An affine fit and then a cubic B-spline, of which only the second is held back by its stiffness."""
    box = ndimage.find_objects(np.uint8(pair.inside > 0.2))[0]
    grid, compared = pair.grid.cropped(box), pair.compared[box]
    tissue = compared & (pair.tissue[box] > 0.9)

    def matched(field_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second = (
            resample(image.data, image.grid, grid, Mapping.from_displacement(grid, half * field_mm))
            for image, half in zip(pair.images, (-0.5, 0.5), strict=True)
        )
        gain = log_gain(first, second, grid, tissue)
        half_gain = np.exp(gain / 2)
        return first * half_gain, second / half_gain, gain

    gain = np.zeros(pair.grid.shape, np.float32)
    gain[box] = matched(np.zeros((*grid.shape, 3), np.float32))[2]
    matrix = _fit_affine(pair, pair.compared, gain)
    field_mm = linear_mm = (grid.points_mm() @ matrix[:, :3].T + matrix[:, 3]).astype(np.float32)
    spline = Spline.fitted(grid, _KNOTS_MM, grid, np.zeros_like(field_mm))
    knots, bases = spline.coefficients, spline.bases(grid)
    for _ in range(_SPLINE_STEPS):
        first, second, _ = matched(field_mm)
        knots = knots + _spline_step(first, second, grid, compared, knots, bases)
        field_mm = linear_mm + filter_axes(knots, [Banded(basis) for basis in bases])
    first, second, gain = matched(field_mm)
    return Motion(
        box, grid, field_mm, gain, second - first, np.corrcoef(first[compared], second[compared])[0, 1]
    )


def _fit_affine(pair: Halfway, mask: np.ndarray, known_gain: np.ndarray) -> np.ndarray:
    """The 3x4 matrix that gives a point's displacement. A gain and an offset are fitted with it."""
    voxels = np.transpose(some_voxels(mask, _POINTS))
    points_mm, gain = pair.grid.to_world(voxels), np.float64(known_gain[tuple(voxels.T)])
    places = np.c_[points_mm / HEAD_RADIUS_MM, np.ones(len(voxels))]
    nudges_mm = _NUDGE_MM * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])[:, None]
    matrix, gains = np.zeros((3, 4)), polynomials(points_mm, 3)
    for _ in range(_AFFINE_STEPS):
        first, second = (
            sample_points(image.data, image.grid, points_mm + half * places @ matrix.T + nudges_mm)
            * np.exp(-half * gain)
            for image, half in zip(pair.images, (-0.5, 0.5), strict=True)
        )
        mean = (first + second) / 2
        slopes = (mean[1:4] - mean[4:]).T / (2 * _NUDGE_MM)
        moves = (slopes[:, :, None] * places[:, None]).reshape(-1, 12)
        terms = np.c_[-moves, gains * mean[0, :, None], places[:, 3]]
        step = robust_fit(terms, second[0] - first[0])
        matrix += step[:12].reshape(3, 4)
        gain += gains @ step[12:-1]
    return matrix / [*[HEAD_RADIUS_MM] * 3, 1]


def _spline_step(
    first: np.ndarray,
    second: np.ndarray,
    grid: Grid,
    compared: np.ndarray,
    knots: np.ndarray,
    bases: list[np.ndarray],
) -> np.ndarray:
    expand, gather = [Banded(basis) for basis in bases], [Banded(basis.T) for basis in bases]
    slopes = np.stack(np.gradient((first + second) / 2, *grid.spacing_mm.tolist()), -1)
    difference = second - first
    # A difference at an edge is a movement. One far from any edge is not, and counts for less.
    shifts_mm = difference / (np.sqrt(np.einsum("...i,...i", slopes, slopes)) + np.float32(0.03))
    weighted = (
        slopes * (compared * robust_weights(shifts_mm, shifts_mm[some_voxels(compared, _POINTS)]))[..., None]
    )
    firmness = filter_axes(weighted * slopes, gather)
    voxels_a_knot = _KNOTS_MM**3 / grid.voxel_volume_mm3
    stiffness = np.float32(_STIFFNESS * voxels_a_knot * firmness.sum() / (3 * compared.sum()))

    def tension(values: np.ndarray) -> np.ndarray:
        bends = [ndimage.correlate1d(values, [1, -2, 1], axis) for axis in range(3)]
        return np.asarray(-stiffness * sum(bends))

    def curvature(flat: np.ndarray) -> np.ndarray:
        step = flat.reshape(knots.shape)
        change = np.einsum("...i,...i", filter_axes(step, expand), slopes)
        return np.ravel(filter_axes(weighted * change[..., None], gather) + tension(step))

    pull = -filter_axes(weighted * difference[..., None], gather) - tension(knots)
    diagonal, size = np.ravel(0.3 * firmness + 6 * stiffness), (knots.size, knots.size)
    system = LinearOperator(size, curvature, dtype=np.float32)
    scaling = LinearOperator(size, lambda flat: flat / diagonal, dtype=np.float32)
    return np.reshape(cg(system, pull.ravel(), maxiter=_SOLVER_STEPS, M=scaling)[0], knots.shape)
