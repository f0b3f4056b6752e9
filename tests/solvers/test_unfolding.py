import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph.geometry import Grid
from clinmorph.solvers.refinement.unfolding import unfolded

GRID = Grid.centred((18, 20, 12), (1.5, 1.5, 2), 50, Rotation.from_euler("z", 0.5).as_matrix() * [-1, 1, 1])


def volume_ratios(moved_mm):
    return np.linalg.det(np.stack(np.gradient(moved_mm, axis=(0, 1, 2)), -1)) / np.linalg.det(GRID.affine)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0.5, 4))
def test_no_fold_is_left(seed, size_mm):
    vectors = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(*GRID.shape, 3)), (2, 2, 2, 0))
    mapping = unfolded(GRID, (vectors * size_mm / vectors.std()).astype(np.float32))
    assert volume_ratios(mapping(GRID.points_mm())).min() > 0


def test_only_the_folds_surroundings_change():
    vectors_mm = np.full((*GRID.shape, 3), 2, np.float32)
    vectors_mm[4, 4, 4] += 8 * GRID.directions[:, 0]
    assert volume_ratios(GRID.points_mm() + vectors_mm).min() < 0
    repaired_mm = unfolded(GRID, vectors_mm).displacement_mm(GRID)
    np.testing.assert_allclose(repaired_mm[10:], 2, atol=1e-4)
    assert vectors_mm[4, 4, 4].min() < 0  # the caller's field is as it was
