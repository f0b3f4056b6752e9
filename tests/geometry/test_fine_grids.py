"""The quick way onto a fine grid, against SciPy."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.fine_grids import resample_finely
from clinmorph.simulate import random_pose


@pytest.mark.parametrize("shape", [(21, 24, 19), (2, 1, 30)])
def test_it_interpolates_linearly_and_is_blank_outside(rng, shape):
    source, target = Grid.centred((9, 8, 4), (2, 2, 5)), Grid.centred(shape, 1.0)
    data, pose = rng.random(source.shape), random_pose(rng, np.zeros(3), 20, 0.1, 1)
    found = resample_finely(data, source, target, Mapping.from_affine(pose))
    voxels = source.to_voxel(target.points_mm() @ pose[:3, :3].T + pose[:3, 3])
    beyond = np.maximum(-voxels, voxels - np.array(source.shape) + 1).max(-1)
    expected = map_coordinates(data, voxels[beyond < 0.49].T, order=1, mode="nearest")
    np.testing.assert_allclose(found[beyond < 0.49], expected, atol=1e-4)
    assert (beyond > 0.51).any() and not found[beyond > 0.51].any()


def test_a_smooth_deformation_is_followed_to_a_twentieth_of_a_millimetre():
    grid = Grid.centred((40, 41, 42), 1.0)
    wave = Mapping.from_displacement(grid, 2 * np.sin(grid.points_mm()[..., ::-1] / 6))
    found = resample_finely(grid.points_mm()[..., 0], grid, grid, wave)
    expected = grid.points_mm()[..., 0] + 2 * np.sin(grid.points_mm()[..., 2] / 6)
    np.testing.assert_allclose(found[3:-3, 3:-3, 3:-3], expected[3:-3, 3:-3, 3:-3], atol=0.05)
