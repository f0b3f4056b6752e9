"""INSPIRE's kernels against distance transforms, SciPy's splines and finite differences."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from clinmorph.geometry import Grid
from clinmorph.methods.inspire import spline as splines
from clinmorph.methods.inspire.descent import Direction, Rules, descend
from clinmorph.methods.inspire.distance import ALPHA_SAMPLES, GOLDEN_STEP, build_tree, estimate_distances
from clinmorph.methods.inspire.sampling import draw_points, make_source

SHAPES = [(1, 45, 70), (13, 22, 17)]
EXACT = (1000.0, 1000.0, 1.0)
GREYS = 8
both_dimensions = pytest.mark.parametrize("shape", SHAPES, ids=["2D", "3D"])


def stepped_image(shape, rng):
    """A few grey levels, so that every alpha-cut can be listed. The extremes are rare, and so far away."""
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return (np.rint((smooth - smooth.min()) / np.ptp(smooth) * GREYS) / GREYS).astype(np.float32)


def random_points(shape, count, rng):
    return np.column_stack([rng.random((count, 3)) * np.subtract(shape, 1), rng.random(count)]).astype("f4")


def cut_distances(image, farthest):
    """For alpha in each step between grey levels: the distance to the cut, and to the complement's."""
    alphas = (np.arange(GREYS) + 0.5) / GREYS
    return [
        [np.minimum(ndimage.distance_transform_edt(~cut), farthest) for cut in (image >= a, image <= a)]
        for a in alphas
    ]


def interpolate(volume, positions):
    return ndimage.map_coordinates(volume, np.atleast_2d(positions).T, order=1, mode="nearest")


def estimate(image, points, limits=EXACT, first_alpha=0.3):
    out, weights = np.empty_like(points), np.ones(len(points), np.float32)
    estimate_distances(0, len(points), build_tree(image), points, weights, first_alpha, limits, out)
    return out, weights


@both_dimensions
@pytest.mark.parametrize("farthest", [1000.0, 5.0])
def test_search_equals_the_distance_transform_of_each_sampled_cut(shape, farthest, rng):
    image, points = stepped_image(shape, rng), random_points(shape, 300, rng)
    cuts = cut_distances(image, farthest)
    found, _ = estimate(image, points, (farthest, 1000.0, 1.0))
    for n, (*position, height) in enumerate(points):
        alphas = (0.3 + (n * ALPHA_SAMPLES + np.arange(ALPHA_SAMPLES)) * GOLDEN_STEP) % 1
        mean = np.mean([cuts[int(alpha * GREYS)][int(alpha > height)] for alpha in alphas], axis=0)
        assert found[n, 3] == pytest.approx(interpolate(mean, position)[0], abs=1e-3)
        middle = np.floor(position) + 0.5
        slopes = [
            (interpolate(mean, middle + h) - interpolate(mean, middle - h))[0] / 0.2 for h in np.eye(3) / 10
        ]
        np.testing.assert_allclose(found[n, :3], slopes, atol=1e-3)


@both_dimensions
def test_estimate_converges_to_the_integral_over_every_cut(shape, rng):
    image, points = stepped_image(shape, rng), random_points(shape, 40, rng)
    exact = np.zeros(len(points))
    for step, (inwards, complement) in enumerate(cut_distances(image, np.inf)):
        below = np.clip(points[:, 3] * GREYS - step, 0, 1)
        exact += below * interpolate(inwards, points[:, :3]) + (1 - below) * interpolate(
            complement, points[:, :3]
        )
    found, _ = estimate(image, np.repeat(points, 300, axis=0))
    np.testing.assert_allclose(found[:, 3].reshape(-1, 300).mean(axis=1), exact / GREYS, rtol=0.02, atol=0.01)


def test_relaxed_search_overestimates_by_no_more_than_its_slack(rng):
    image, points = stepped_image((1, 150, 170), rng), random_points((1, 150, 170), 2000, rng)
    exact, relaxed = (estimate(image, points, limits)[0][:, 3] for limits in (EXACT, (1000.0, 4.0, 1.5)))
    assert (relaxed >= exact - 1e-4).all() and (relaxed <= 1.5 * exact + 1e-4).all()
    assert (relaxed > exact + 0.01).any()


@both_dimensions
def test_unknown_voxels_are_in_no_cut_and_points_beside_them_are_dropped(shape):
    image = np.zeros(shape, np.float32)
    image[:, :, 2], image[:, :, 11] = 1, np.nan
    points = np.array([[0, 5, z, 1] for z in (9, 10.5, -1, 500, np.nan)], np.float32)
    found, weights = estimate(image, points)
    np.testing.assert_allclose(found[0], [0, 0, 1, 7], atol=1e-5)
    assert weights.tolist() == [1, 0, 0, 0, 0] and not found[1:].any()


def random_spline(shape, rng, control_points=(5, 7, 6), size=1.5):
    spline = splines.zero_spline(shape, control_points)
    first = int(shape[0] == 1)
    spline.coefficients[..., first:3] = rng.normal(0, size, spline.coefficients[..., first:3].shape)
    return spline


def plain_move(coefficients, shape, positions):
    cells = np.maximum(np.subtract(coefficients.shape[:3], 3), 0)
    knots = np.clip((positions + 0.5) / shape, 0, 1) * cells + (cells > 0)
    channels = np.moveaxis(coefficients[..., :3].astype(float), -1, 0)
    shifts = [ndimage.map_coordinates(c, knots.T, prefilter=False, mode="nearest") for c in channels]
    return positions + np.transpose(shifts)


@both_dimensions
def test_spline_equals_scipys_and_holds_its_edge_value_outside(shape, rng):
    spline, points = random_spline(shape, rng), random_points(shape, 200, rng)
    points[:50, 1:3] = points[:50, 1:3] * 3 - 20
    moved = np.empty_like(points)
    splines.move_points(0, len(points), spline, points, moved)
    np.testing.assert_allclose(moved[:, :3], plain_move(spline.coefficients, shape, points[:, :3]), atol=1e-4)
    np.testing.assert_array_equal(moved[:, 3], points[:, 3])


@both_dimensions
def test_refitting_to_halved_cells_keeps_the_displacements(shape, rng):
    coarse, voxels = random_spline(shape, rng), np.argwhere(np.ones(shape))
    fine = splines.refit(coarse, shape, (7, 11, 9))
    found = splines.displacements_on(fine, [np.arange(n) for n in shape]).reshape(-1, 3)
    np.testing.assert_allclose(voxels + found, plain_move(coarse.coefficients, shape, voxels), atol=1e-4)


@both_dimensions
def test_a_step_follows_finite_differences_of_the_whole_objective(shape, rng):
    """Every cut of either image is a half space, so the distance is linear and the estimate is exact."""
    ndim, consistency = 2 if shape[0] == 1 else 3, 0.3
    grid = Grid.centred(shape[-ndim:], 1.0)
    weights = np.zeros(shape, np.float32)
    inner = tuple(slice(None) if n == 1 else slice(4, -5) for n in shape)
    weights[inner] = rng.uniform(0.2, 1, weights[inner].shape)
    source = make_source(np.ones(grid.shape, np.float32), weights.reshape(grid.shape), grid, 1.0)
    directions = []
    for axis in (1, 2):
        wall = (np.indices(shape)[axis] == 0).astype(np.float32)
        directions.append(Direction(random_spline(shape, rng, size=0.7), source, build_tree(wall), 400))
    before = [direction.spline.coefficients.astype(float) for direction in directions]
    descend(*directions, Rules(1.0, (0.0, 0.0, 0.0), EXACT, 0.0, consistency, 1.0, 0.0), rng.random((2, 5)))

    def objective(coefficients):
        total = 0.0
        for own, direction in enumerate(directions):
            points = direction.samples.points[:, :3].astype(float)
            moved = plain_move(coefficients[own], shape, points)
            total += weights[tuple(points.astype(int).T)] @ moved[:, own + 1] / 2
            total += consistency / 4 * ((plain_move(coefficients[1 - own], shape, moved) - points) ** 2).sum()
        return total

    for own, axis in itertools.product((0, 1), range(3 - ndim, 3)):
        index = (*(n // 2 for n in before[own].shape[:3]), axis)
        nudge = np.zeros((2, *before[own].shape))
        nudge[own][index] = 1e-4
        gradient = (objective(before + nudge) - objective(before - nudge)) / 2e-4

        def influence(points, own=own, nudge=nudge, axis=axis):
            return (plain_move(nudge[own] * 1e4, shape, points[:, :3]) - points[:, :3])[:, axis]

        mine, others = directions[own].samples, directions[1 - own].samples
        scaling = influence(mine.points) @ np.maximum(mine.weights / 2 + consistency / 2, consistency)
        scaling += influence(others.moved).sum() * consistency / 2 + 0.01
        step = before[own][index] - directions[own].spline.coefficients[index]
        assert step == pytest.approx(gradient / scaling, rel=2e-3, abs=1e-5)


def draw(image, count, edge_share, rng):
    source = make_source(image, np.ones_like(image), Grid.centred(image.shape, 1.0), 1.0)
    points, weights = np.empty((count, 4), np.float32), np.empty(count, np.float32)
    draw_points(0, count, source, edge_share, rng.random(5), points, weights)
    indices = points[:, 3 - image.ndim : 3].astype(int)
    np.testing.assert_array_equal(points[:, 3], image[tuple(indices.T)])
    return indices


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_quasi_random_points_cover_a_featureless_image_more_evenly_than_chance(shape, rng):
    indices = draw(np.zeros(shape, np.float32), 6400, 0.5, rng)
    counts = np.histogramdd(indices // 8, np.array(shape) // 8)[0]
    assert counts.mean() == 100 and counts.std() < 4  # independent draws would give 10


def test_edges_draw_points_in_proportion_to_their_height(rng):
    image = np.zeros((40, 90), np.float32)
    image[:, 30:], image[:, 60:] = 0.25, 1.0
    columns = draw(image, 4000, 1.0, rng)[:, 1]
    assert np.mean(abs(columns - 29.5) < 5) == pytest.approx(0.25, abs=0.02)
    assert np.mean(abs(columns - 59.5) < 5) == pytest.approx(0.75, abs=0.02)
