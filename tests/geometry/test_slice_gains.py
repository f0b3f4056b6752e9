import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from clinmorph.geometry import Grid, Scan
from clinmorph.geometry.slice_gains import with_even_slices


def ball(axis):
    """A shaded ball whose slices across `axis` are 6 mm apart."""
    spacing_mm = np.where(np.arange(3) == axis, 6.0, 3.0)
    grid = Grid.centred(np.rint(150 / spacing_mm), spacing_mm)
    points = grid.points_mm()
    return Scan((np.linalg.norm(points, axis=-1) < 60) * (200 + points.sum(axis=-1)), grid)


@given(st.integers(0, 2), st.integers(0, 1), st.floats(0.5, 0.9), st.floats(-1000, 1000))
def test_stripes_are_removed_but_for_one_gain(axis, first, gain, black):
    clean, striped = ball(axis), ball(axis)
    np.moveaxis(striped.data, axis, 0)[first::2] *= gain
    evened = with_even_slices(Scan(striped.data + black, striped.grid))
    np.testing.assert_allclose(evened.data - black, np.sqrt(gain) * clean.data, rtol=0.005, atol=0.01)


def test_scans_without_stripes_are_left_alone(rng):
    sliced = ball(2)
    short = Scan(sliced.data[..., 10:13] * [1, 0.5, 1], sliced.grid.cropped(np.s_[:, :, 10:13]))
    blank = Scan(np.zeros(sliced.grid.shape), sliced.grid)
    for scan in (sliced, short, blank, Scan(rng.random((9, 9)), Grid.centred((9, 9), 1.0))):
        assert with_even_slices(scan) is scan
