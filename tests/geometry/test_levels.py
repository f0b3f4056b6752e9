import numpy as np
import pytest

from clinmorph.geometry.levels import as_levels, looked_up


def test_levels_are_rounded_and_clipped_in_a_copy():
    image = np.array([-1, 0.001, 0.2, 0.999, 3], np.float32)
    assert as_levels(image).tolist() == [0, 0, 51, 255, 255]
    assert image[-1] == 3


def test_a_look_up_is_numpys_even_of_a_flipped_view(rng):
    table, levels = rng.random(256, np.float32), rng.integers(0, 256, (5, 6, 7), np.uint8)[::-1, :, ::2]
    np.testing.assert_array_equal(looked_up(table, levels), table[levels])
    with pytest.raises(ValueError, match="does not fit"):
        looked_up(table[:16], levels)
