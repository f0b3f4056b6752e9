"""The patch method's kernels against the equations, and belief propagation against exhaustive search."""

import itertools

import numpy as np
import pytest

from clinmorph.methods.patch.beliefs import BeliefPropagation
from clinmorph.methods.patch.costs import all_shifts, node_costs, node_positions
from clinmorph.methods.patch.pruning import best_states, informative_nodes


def plain_cost(images, node, shift, radius):
    a, mask_a, b, mask_b = images

    def inside(index):
        return all(0 <= at < n for at, n in zip(index, a.shape, strict=True))

    offsets = list(itertools.product(*(range(-radius, radius + 1) if n > 1 else [0] for n in a.shape)))
    error = weight = 0.0
    for offset in offsets:
        here, there = tuple(np.add(node, offset)), tuple(np.add(node, offset) + shift)
        if inside(here) and inside(there):
            error += mask_a[here] * mask_b[there] * (a[here] - b[there]) ** 2
            weight += mask_a[here] * mask_b[there]
    if not inside(node + shift) or weight == 0:
        return np.inf
    return np.sqrt(len(offsets) * error / weight) + 0.001 * np.linalg.norm(shift)


@pytest.mark.parametrize(("shape", "radius"), [((1, 11, 14), 2), ((4, 7, 10), 1)], ids=["2D", "3D"])
def test_node_costs_equal_the_equation(shape, radius, rng):
    images = rng.random((4, *shape)).astype(np.float32)
    images[1, :, :, :5] = 0
    nodes, shifts = node_positions(shape, 3), all_shifts(shape, 2)
    assert len(shifts) == (25 if shape[0] == 1 else 125)
    expected = [[plain_cost(images, node, s, radius) for node in itertools.product(*nodes)] for s in shifts]
    found = node_costs(images[:2], images[2:], nodes, shifts, radius)
    np.testing.assert_allclose(found.reshape(len(shifts), -1), expected, rtol=1e-4)


def exhaustive(kept, costs, vectors, smoothness, diagonals):
    """Exact marginals, and the labelling of least energy."""
    places, (nodes, states) = np.argwhere(kept), costs.shape
    labellings = np.indices((states,) * nodes).reshape(nodes, -1)
    energy = sum(costs[node, labellings[node]] for node in range(nodes))
    for a, b in itertools.combinations(range(nodes), 2):
        gap = np.abs(places[a] - places[b])
        if (gap.max() if diagonals else gap.sum()) == 1:
            energy += smoothness * np.linalg.norm(
                vectors[a, labellings[a]] - vectors[b, labellings[b]], axis=1
            )
    shares = np.exp(energy.min() - energy)
    return np.array([np.bincount(row, shares) for row in labellings]) / shares.sum(), labellings[
        :, energy.argmin()
    ]


def propagate(*problem):
    beliefs = BeliefPropagation(*problem)
    for _ in range(12):
        beliefs.sweep()
    return beliefs.marginals()


@pytest.mark.parametrize(("shape", "states"), [((1, 1, 6), 5), ((1, 6, 1), 5), ((3, 1, 1), 50)])
@pytest.mark.parametrize("diagonals", [False, True])
def test_marginals_on_a_chain_are_exact(shape, states, diagonals, rng):
    kept = np.ones(shape, bool)
    costs, vectors = rng.uniform(0, 3, (kept.size, states)), rng.normal(size=(kept.size, states, 3))
    costs[1, 2] = np.inf
    problem = kept, costs, vectors, 1.3, diagonals
    np.testing.assert_allclose(propagate(*problem), exhaustive(*problem)[0], atol=2e-4)


def test_a_dropped_node_cuts_the_chain(rng):
    kept = np.array([[[True, True, False, True, True]]])
    problem = kept, rng.uniform(0, 3, (4, 4)), rng.normal(size=(4, 4, 3)), 2.0, True
    np.testing.assert_allclose(propagate(*problem), exhaustive(*problem)[0], atol=2e-4)


@pytest.mark.parametrize("shape", [(1, 3, 3), (2, 2, 2)])
@pytest.mark.parametrize("diagonals", [False, True])
def test_a_tiny_grid_agrees_with_exhaustive_search(shape, diagonals, rng):
    kept = np.ones(shape, bool)
    costs, vectors = rng.uniform(0, 0.8, (kept.size, 3)), rng.normal(size=(kept.size, 3, 3))
    warm, cold = ((kept, costs * scale, vectors, 0.3 * scale, diagonals) for scale in (1, 20))
    np.testing.assert_allclose(propagate(*warm), exhaustive(*warm)[0], atol=0.02)
    best = exhaustive(*cold)[1]
    assert (best != costs.argmin(axis=1)).any(), "the edges must matter"
    np.testing.assert_array_equal(propagate(*cold).argmax(axis=1), best)


def test_the_nodes_kept_are_the_candidates_whose_allowed_costs_vary_most():
    costs = np.array([[0, 9, 9], [1, 1, np.inf], [0, 2, np.inf], [0, 5, 5], [1, 1.1, 1], [np.inf] * 3], "f4")
    candidates = np.array([[[False, True, True, True, True, True]]])
    kept = informative_nodes(costs.T.reshape(3, 1, 1, 6), candidates, 0.5)
    assert np.flatnonzero(kept).tolist() == [2, 3]


def test_the_states_kept_are_the_cheapest():
    costs = np.array([[5, 1, np.inf, 2], [0, 7, 3, 4]])
    assert np.sort(best_states(costs, 2)).tolist() == [[1, 3], [0, 2]]
    assert best_states(costs, 50).shape == (2, 4)
