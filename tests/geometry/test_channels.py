"""Sixteen channels at once, against SciPy."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.channels import filter_channels, resample_channels
from clinmorph.geometry.filters import Banded


def test_each_channel_is_interpolated_linearly_and_is_blank_outside(rng):
    source, target = Grid.centred((7, 9, 5), (2, 1.5, 3)), Grid.centred((11, 13, 17), (1.7, 1.1, 1.3))
    data = rng.integers(256, size=(*source.shape, 16), dtype=np.uint8)
    mapping = Mapping.from_displacement(source, rng.normal(size=(*source.shape, 3)))
    found = resample_channels(data, source, target, mapping, 0.5)
    voxels = source.to_voxel(mapping(target.points_mm()))
    beyond = np.maximum(-voxels, voxels - np.array(source.shape) + 1).max(-1)
    expected = [map_coordinates(one / 2, voxels[beyond < 0].T, order=1) for one in np.moveaxis(data, -1, 0)]
    np.testing.assert_allclose(found[:, beyond < 0], expected, atol=1e-3)
    assert (beyond > 1).any() and not found[:, beyond > 1].any()
    with pytest.raises(ValueError, match="Sixteen"):
        resample_channels(data[..., :8], source, target, None, 1)


@pytest.mark.parametrize("shape", [(9, 8, 7), (4, 11, 1)])
def test_filtered_channels_are_the_rounded_product_of_their_matrices(rng, shape):
    data = rng.integers(256, size=(*shape, 16), dtype=np.uint8)
    x, z = (rng.dirichlet(np.ones(n), rows) for n, rows in ((shape[0], 3), (shape[2], 5)))
    found = filter_channels(data, [Banded(x), None, Banded(z)])
    assert np.abs(found - np.einsum("ai,ck,ijkn->ajcn", x, z, data)).max() <= 0.501
