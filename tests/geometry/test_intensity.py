import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinmorph.geometry import Grid
from clinmorph.geometry.intensity import with_dark_background
from clinmorph.geometry.sampling import spread_sample
from clinmorph.pictures.drawing import Grey


def stripped_scan(shape, mean, deviation):
    """A block of noisy tissue that leaves the outer slices blank."""
    data = np.zeros(shape, np.float32)
    tissue = data[30:-30, 30:-30, 2:-2]
    tissue[:] = np.random.default_rng(0).normal(mean, deviation, tissue.shape)
    return data


@given(st.tuples(st.integers(100, 260), st.integers(100, 260), st.integers(1, 40)))
def test_a_sample_of_voxels_takes_about_as_many_from_every_slice(shape):
    slice_numbers = np.broadcast_to(np.arange(shape[2], dtype=np.uint8), shape).ravel()
    counts = np.bincount(slice_numbers[spread_sample(len(slice_numbers), 10_000)], minlength=shape[2])
    assert counts.max() - counts.min() <= 1
    assert 3_000 < counts.sum() < 20_000


@pytest.mark.parametrize("slices", [20, 21, 23])
def test_a_picture_is_windowed_on_the_tissue_whatever_the_number_of_slices(slices):
    data = stripped_scan((174, 174, slices), 1000, 100)
    grey = Grey.of(data, Grid(data.shape, np.eye(4)))
    assert (grey.black, grey.white) == pytest.approx(np.percentile(data, (1, 99.7)), abs=30)


@pytest.mark.parametrize("slices", [20, 21, 23])
def test_a_z_scored_scan_gets_a_dark_background_whatever_the_number_of_slices(slices):
    data = stripped_scan((224, 224, slices), 0, 1)
    assert np.array_equal(with_dark_background(data), np.where(data == 0, data.min(), data))
