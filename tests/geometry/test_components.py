import numpy as np
import pytest
from scipy import ndimage

from clinmorph.geometry.components import components


@pytest.mark.parametrize("density", [0, 0.002, 0.05, 0.1, 0.2, 0.6, 1])
def test_components_equal_scipys(density, rng):
    for _ in range(20):
        mask = rng.random(rng.integers(1, 20, 3)) < density
        assert np.array_equal(
            components(np.argwhere(mask)) + 1, ndimage.label(mask, np.ones((3, 3, 3)))[0][mask]
        )
