import itertools

import numpy as np
import pytest
from scipy import ndimage

from clinmorph.atlas import Target
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.runtime.parallel import set_thread_count, thread_count
from clinmorph.solvers.refinement import fit as refinement
from clinmorph.solvers.refinement.fit import Level, refine
from clinmorph.solvers.refinement.kernels import VARIANCE_FLOOR
from clinmorph.solvers.refinement.objective import CompiledObjective, IntensityTerm, Problem, TissueTerm
from clinmorph.solvers.refinement.torch_objective import TorchObjective
from clinmorph.solvers.spline import Spline

SHAPE = (9, 10, 6)


def random_problem(rng, smoothness=0.3, tissue=True):
    grid = Grid.centred(SHAPE, (1.5, 1.5, 5))
    spline = Spline.fitted(grid, 4.0, grid, np.zeros((*SHAPE, 3)))
    placement = np.hstack(
        [np.eye(3) + rng.normal(0, 0.1, (3, 3)), np.full((3, 1), 0.7), rng.normal(0, 0.4, (3, 3))]
    )
    weights = rng.random(SHAPE, np.float32) * (rng.random(SHAPE) > 0.2)
    shares, placement = weights / weights.sum(), placement.astype(np.float32)
    images = rng.random(SHAPE, np.float32), rng.random((11, 12, 8), np.float32)
    classes = (rng.integers(0, 256, (*shape, 16), np.uint8) for shape in (SHAPE, (11, 12, 8)))
    problem = Problem(
        spline.bases(grid),
        spline.knots.spacing_mm,
        1e-3 * bool(smoothness),
        smoothness,
        IntensityTerm(*images, placement, weights, shares, np.array([2, 2, 1])),
        (TissueTerm(*classes, placement, shares, rng.random(16, np.float32)),) * tissue,
    )
    return problem, rng.normal(0, 1.5, spline.coefficients.shape).astype(np.float32)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernels_agree_with_autograd(seed):
    problem, coefficients = random_problem(np.random.default_rng(seed))
    loss, gradient = CompiledObjective(problem)(coefficients)
    expected_loss, expected_gradient = TorchObjective(problem, "cpu")(coefficients)
    assert loss == pytest.approx(expected_loss, rel=1e-4)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-3, atol=2e-6)


def test_the_correlation_is_that_of_a_loop_over_windows(rng):
    problem, coefficients = random_problem(rng, smoothness=0.0, tissue=False)
    term = problem.intensity
    positions = np.moveaxis(np.indices(SHAPE), 0, -1) @ term.placement[:, :3].T + term.placement[:, 3]
    warped = ndimage.map_coordinates(term.atlas, np.moveaxis(positions, -1, 0), order=1, mode="nearest")
    expected = 0.0
    for voxel in itertools.product(*map(range, SHAPE)):
        box = tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(voxel, term.radii, strict=True))
        c = np.cov(term.scan[box].ravel(), warped[box].ravel(), aweights=term.weights[box].ravel(), ddof=0)
        expected -= (
            term.shares[voxel] * c[0, 1] ** 2 / ((c[0, 0] + VARIANCE_FLOOR) * (c[1, 1] + VARIANCE_FLOOR))
        )
    assert CompiledObjective(problem)(0 * coefficients)[0] == pytest.approx(expected, rel=1e-3)


@pytest.fixture(scope="module")
def bent_pair():
    """A texture, thick slices of it under a known deformation, and that deformation."""
    rng, grid = np.random.default_rng(1), Grid.centred((40, 40, 40), 2.0)
    texture = ndimage.gaussian_filter(rng.normal(size=grid.shape), 1.5)
    vectors_mm = ndimage.gaussian_filter(rng.normal(size=(*grid.shape, 3)), (7, 7, 7, 0), mode="wrap")
    truth = Mapping.from_displacement(grid, vectors_mm * 1.5 / vectors_mm.std())
    slices = Grid.centred((32, 32, 11), (2.0, 2.0, 6.0))
    return Scan(resample(-texture, grid, slices, truth), slices), Target(Scan(texture, grid)), truth


LEVELS = (Level(12, 2.0, steps=40, step_mm=0.8, smoothness=0.1, window_mm=14),)


def test_a_known_deformation_is_recovered_across_contrasts(bent_pair):
    scan, atlas, truth = bent_pair
    points = scan.grid.points_mm()[3:-3, 3:-3, 1:-1]
    found = refine(scan, atlas, Mapping.identity(), levels=LEVELS)
    assert np.linalg.norm(truth(points) - points, axis=-1).mean() > 2
    assert np.linalg.norm(found(points) - truth(points), axis=-1).mean() < 0.5


def test_a_deformed_start_is_kept(bent_pair):
    scan, atlas, truth = bent_pair
    points = scan.grid.points_mm()
    kept = refine(scan, atlas, truth, levels=(Level(6, 2.0, steps=0, step_mm=1, smoothness=0.1),))
    assert np.linalg.norm(kept(points) - truth(points), axis=-1).mean() < 0.1


def test_the_torch_version_and_one_thread_find_the_same_mapping(bent_pair, monkeypatch):
    scan, atlas, _ = bent_pair
    points, threads = scan.grid.points_mm(), thread_count()
    results = []
    for count in (1, 3):
        set_thread_count(count)
        results.append(refine(scan, atlas, Mapping.identity(), levels=LEVELS)(points))
    set_thread_count(threads)
    np.testing.assert_array_equal(*results)
    monkeypatch.setattr(refinement, "_objective", TorchObjective)
    assert np.abs(refine(scan, atlas, Mapping.identity(), levels=LEVELS)(points) - results[0]).mean() < 0.02


def test_voxels_without_weight_have_no_effect(bent_pair):
    scan, atlas, _ = bent_pair
    weights = np.ones(scan.grid.shape)
    weights[8:16, 10:20, 3:6] = 0
    clean, spoiled = (
        refine(Scan(data, scan.grid, weights=weights), atlas, Mapping.identity(), levels=LEVELS)
        for data in (scan.data, np.where(weights, scan.data, 50))
    )
    np.testing.assert_allclose(clean(scan.grid.points_mm()), spoiled(scan.grid.points_mm()), atol=1e-3)


def test_the_halves_of_a_problem_average_to_the_whole(rng):
    problem, coefficients = random_problem(rng)
    losses, gradients = zip(
        *(CompiledObjective(half)(coefficients) for half in problem.halves()), strict=True
    )
    expected_loss, expected_gradient = TorchObjective(problem, "cpu")(coefficients)
    assert np.mean(losses) == pytest.approx(expected_loss, rel=1e-4)
    np.testing.assert_allclose(np.mean(gradients, axis=0), expected_gradient, rtol=1e-3, atol=2e-6)
