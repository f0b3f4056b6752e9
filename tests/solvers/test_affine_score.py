import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from clinmorph.solvers.affine.score import explained_variance, in_lanes, point_weights

NOISE = 0.03**2
EDGES = np.array([0, 16, 49, 52, 120])


def expected_score(volume, matrix, points, values, weights, is_local):
    found = ndimage.map_coordinates(volume, matrix[:, :3] @ points.T + matrix[:, 3:], order=1, mode="nearest")
    groups = [slice(*ends) for ends in itertools.pairwise(EDGES) if weights[slice(*ends)].sum() > 4]
    totals = np.array([weights[group].sum() for group in groups])
    c = np.array([np.cov(values[group], found[group], aweights=weights[group], ddof=0) for group in groups])
    explained, variances = c[:, 0, 1] ** 2 / (c[:, 0, 0] + NOISE), c[:, 1, 1] + NOISE
    if is_local:
        return totals @ (explained / variances) / len(points)
    used = np.r_[tuple(groups)]
    overall = np.cov(found[used], aweights=weights[used], ddof=0) + NOISE
    return (totals.sum() - totals @ (variances - explained) / overall) / len(points)


@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([(7, 9, 6), (7, 9, 1)]))
def test_the_score_and_its_gradient_are_those_of_a_regression(seed, is_local, shape):
    rng = np.random.default_rng(seed)
    volume, values = rng.random(shape, np.float32), rng.random(120, np.float32)
    matrix = np.column_stack([np.eye(3) + rng.normal(0, 0.1, (3, 3)), rng.normal(0, 0.3, 3)])
    # Some lie outside, and none on a voxel's centre, where the slope jumps.
    positions = rng.integers(-1, shape, (120, 3)) + rng.uniform(0.1, 0.9, (120, 3))
    points = np.linalg.solve(matrix[:, :3], (positions - matrix[:, 3]).T).T.astype(np.float32, order="C")
    target = in_lanes((points, values, EDGES, is_local))
    weights, gradient = np.empty(target[0].shape[1], np.float32), np.empty((3, 4))
    point_weights(target[0], np.ones(shape, np.float32), matrix, weights)
    in_view = np.minimum(positions + 1, shape - positions).min(axis=1).clip(0, 1)
    np.testing.assert_allclose(weights[weights > 0], in_view, atol=1e-5)

    def score(change):
        return expected_score(volume.astype(float), matrix + change, points, values, in_view, is_local)

    assert explained_variance(volume, matrix, target, weights, gradient) == pytest.approx(score(0), abs=1e-5)
    slopes = [(score(change) - score(-change)) / 2e-5 for change in 1e-5 * np.eye(12).reshape(12, 3, 4)]
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=1e-4, rtol=1e-3)
