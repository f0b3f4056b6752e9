import itertools

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import Banded, enlarge, shrink, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import write_image
from clinmorph.io.transforms import read_field, write_field

seeds = st.integers(0, 2**32 - 1)
dimensions = st.sampled_from([2, 3])


def random_grid(rng, ndim):
    directions = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
    return Grid.centred(
        rng.integers(6, 14, ndim), rng.uniform(0.5, 6, ndim), rng.uniform(-400, 400, ndim), directions
    )


def random_mapping(rng, grid):
    """A gentle field, then an affine about the grid's centre."""
    dense = grid.with_spacing(grid.spacing_mm.min())
    noise = ndimage.gaussian_filter(rng.normal(size=(*dense.shape, grid.ndim)), [3] * grid.ndim + [0])
    field = Mapping.from_displacement(dense, noise / np.abs(noise).max() * dense.spacing_mm[0])
    linear = np.eye(grid.ndim) + rng.uniform(-0.1, 0.1, (grid.ndim, grid.ndim))
    return field.then(Mapping.from_affine(homogeneous(linear, grid.centre_mm - linear @ grid.centre_mm + 1)))


@given(seeds, dimensions)
def test_a_mapping_and_its_inverse_cancel(seed, ndim):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, ndim)
    mapping, points = random_mapping(rng, grid), grid.points_mm()
    error_mm = np.linalg.norm(mapping.inverse()(mapping(points)) - points, axis=-1)
    assert error_mm.mean() < 0.05 * grid.spacing_mm.min()


def test_a_fourfold_stretch_is_inverted():
    grid = Grid.centred((81, 3, 3), 0.5)
    x = grid.points_mm()[..., :1]
    mapping = Mapping.from_displacement(grid, 6 * np.tanh(x / 2) * [1, 0, 0])
    points = np.linspace(-10, 10, 41)[:, None] * [1, 0, 0]
    moved = points + 6 * np.tanh(points / 2)
    np.testing.assert_allclose(mapping.inverse()(moved), points, atol=0.03)


@given(seeds, dimensions)
def test_resampling_agrees_with_scipy(seed, ndim):
    rng = np.random.default_rng(seed)
    source = random_grid(rng, ndim)
    target, data = source.with_spacing(2.0), rng.normal(size=source.shape)
    mapping = random_mapping(rng, source)
    indices = source.to_voxel(mapping(target.points_mm()))
    expected = ndimage.map_coordinates(data, np.moveaxis(indices, -1, 0), order=1, mode="nearest")
    expected[((indices < -0.5) | (indices >= np.array(source.shape) - 0.5)).any(-1)] = 0
    np.testing.assert_allclose(resample(data, source, target, mapping), expected, atol=1e-4)


@given(seeds, dimensions)
def test_the_jacobian_of_an_affine_is_its_determinant(seed, ndim):
    rng = np.random.default_rng(seed)
    linear = np.eye(ndim) + rng.uniform(-0.3, 0.3, (ndim, ndim))
    jacobian = Mapping.from_affine(homogeneous(linear, 5.0)).jacobian(random_grid(rng, ndim))
    np.testing.assert_allclose(jacobian, np.linalg.det(linear), atol=1e-3)


def test_a_fold_has_a_negative_jacobian():
    grid = Grid.centred((20, 4, 4), 1.0)
    jacobian = Mapping.from_displacement(grid, -2 * grid.points_mm() * [1, 0, 0]).jacobian(grid)
    np.testing.assert_allclose(jacobian, -1, atol=1e-5)


def test_composition_keeps_its_order_and_a_known_inverse():
    double, shift = Mapping.from_affine(np.diag([2, 2, 1])), Mapping.from_affine(homogeneous(np.eye(2), 3))
    assert double.then(shift)([1, 1]).tolist() == [5, 5]
    assert double.with_inverse(shift).then(shift).inverse()([3, 3]).tolist() == [3, 3]


def test_a_field_is_inverted_only_when_the_inverse_is_asked_for(oblique_grid, monkeypatch):
    field = Mapping.from_displacement(oblique_grid, np.ones((*oblique_grid.shape, 3)))
    monkeypatch.delattr("clinmorph.geometry.kernels.invert_field")
    joined = field.then(Mapping.from_affine(np.diag([2, 2, 2, 1])).inverse())
    assert joined([1, 3, 5]).tolist() == [1, 2, 3]
    monkeypatch.undo()
    np.testing.assert_allclose(joined.inverse()([1, 2, 3]), [1, 3, 5], atol=0.01)


def test_large_label_ids_are_neither_blended_nor_rounded(oblique_grid, rng):
    ids = np.array([0, 2**24 + 1, 2**40 + 3])
    labels = rng.choice(ids, oblique_grid.shape)
    assert set(np.unique(resample_labels(labels, oblique_grid, oblique_grid.with_spacing(1.1)))) == set(ids)
    np.testing.assert_array_equal(resample_labels(labels, oblique_grid, oblique_grid), labels)


@given(seeds, dimensions, st.sampled_from([np.uint8, np.int64]))
def test_each_voxel_takes_the_label_whose_mask_interpolates_highest(seed, ndim, dtype):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, ndim)
    target = Grid.centred([23] * ndim, grid.spacing_mm.min(), grid.centre_mm)
    labels = ndimage.median_filter(rng.integers(1, 6, grid.shape), rng.integers(1, 4)).astype(dtype)
    places = np.moveaxis(grid.to_voxel(target.points_mm()), -1, 0)
    shares = [ndimage.map_coordinates(1.0 * (labels == n), places, order=1, mode="nearest") for n in range(6)]
    found, is_inside = resample_labels(labels, grid, target), grid.contains(target.points_mm())
    assert (np.choose(found, shares) > np.max(shares, axis=0) - 1e-5)[is_inside].all()
    assert not found[~is_inside].any()


def test_confidence_is_one_on_slices_and_zero_between():
    scan = Scan(np.ones((4, 4, 3)), Grid((4, 4, 3), np.diag([1, 1, 7, 1])))
    confidence = scan.confidence(Grid((4, 4, 22), np.eye(4)))
    np.testing.assert_allclose(confidence[1, 1], [float(z in (0, 7, 14)) for z in range(22)], atol=1e-6)


def test_an_isotropic_scan_is_acquired_everywhere(oblique_grid):
    grid = oblique_grid.with_spacing(2.0)
    scan = Scan(np.ones(grid.shape), grid)
    assert scan.slice_axis is None
    assert scan.confidence(Grid.centred((8, 8, 8), 0.7, grid.centre_mm)).min() == pytest.approx(1)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_reorienting_forgets_the_axis_order(oblique_grid, rng, order):
    scan = Scan(rng.normal(size=oblique_grid.shape), oblique_grid)
    data, flip = scan.data.transpose(order), np.s_[::-1, :, ::-1]
    stored = Scan(data[flip], Grid(data.shape, oblique_grid.affine[:, [*order, 3]]).cropped(flip))
    np.testing.assert_array_equal(stored.reoriented().data, scan.reoriented().data)
    np.testing.assert_allclose(
        resample(stored.reoriented().data, stored.reoriented().grid, oblique_grid), scan.data, atol=1e-4
    )


@given(seeds, dimensions)
def test_a_covering_grid_holds_the_corners_and_extra_points(seed, ndim):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, ndim)
    extra = grid.centre_mm + rng.uniform(-80, 80, (3, ndim))
    assert grid.covering(2.0, extra).contains(np.vstack([grid.corners_mm(), extra])).all()


def test_smoothing_agrees_with_scipy(rng):
    data, grid = rng.normal(size=(30, 30, 30)), Grid.centred((30, 30, 30), (1, 2, 1.5))
    expected = ndimage.gaussian_filter(data, 3 / grid.spacing_mm, truncate=2.5)
    np.testing.assert_allclose(
        smooth(data, grid, 3.0)[9:-9, 9:-9, 9:-9], expected[9:-9, 9:-9, 9:-9], atol=1e-5
    )


@given(seeds, st.lists(st.integers(1, 20), min_size=1, max_size=4))
def test_a_filter_along_any_axis_is_a_matrix_product(seed, shape):
    rng = np.random.default_rng(seed)
    array, axis = rng.random(shape, np.float32), rng.integers(len(shape))
    matrix = np.triu(np.tril(rng.normal(size=(rng.integers(1, 20), shape[axis])), 2), -3)
    expected = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    np.testing.assert_allclose(Banded(matrix).along(array, axis), expected, atol=1e-5)


@pytest.mark.parametrize("channels", [1, 3, 19])
def test_threads_filter_their_own_rows_alone(rng, channels, monkeypatch):
    array, matrix = rng.random((30_001, 17, channels), np.float32), rng.random((5, 17))
    monkeypatch.setattr("clinmorph.runtime.parallel._thread_count", 1)
    alone = Banded(matrix).along(array, 1)
    monkeypatch.setattr("clinmorph.runtime.parallel._thread_count", 7)
    np.testing.assert_array_equal(Banded(matrix).along(array, 1), alone)
    np.testing.assert_allclose(alone, matrix @ array, rtol=1e-5)


def test_enlarging_agrees_with_scipy(oblique_grid, rng):
    small, grid = shrink(rng.random(oblique_grid.shape), oblique_grid, 2.7 * oblique_grid.spacing_mm)
    positions = np.moveaxis(grid.to_voxel(oblique_grid.points_mm()), -1, 0)
    expected = ndimage.map_coordinates(small, positions, order=1, mode="nearest")
    np.testing.assert_allclose(enlarge(small, grid, oblique_grid), expected, atol=1e-5)


def test_shrinking_leaves_a_ramp_in_place(oblique_grid):
    ramp = (oblique_grid.points_mm() - oblique_grid.centre_mm) @ [1, 2, 3]
    shrunk, grid = shrink(ramp, oblique_grid, 3.3)
    expected = (grid.points_mm() - oblique_grid.centre_mm) @ [1, 2, 3]
    assert grid.shape[2] == oblique_grid.shape[2]
    np.testing.assert_allclose(shrunk[2:-2, 2:-2], expected[2:-2, 2:-2], atol=0.1)


@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_reads_a_field_as_we_do(tmp_path, rng, ndim):
    grid = random_grid(rng, ndim)
    mapping, data = random_mapping(rng, grid), ndimage.gaussian_filter(rng.normal(size=grid.shape), 1)
    write_field(tmp_path / "field.nii.gz", mapping, grid)
    write_image(tmp_path / "image.nii.gz", data.astype(np.float32), grid)
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "field.nii.gz", sitk.sitkVectorFloat64))
    image = sitk.ReadImage(tmp_path / "image.nii.gz")
    theirs = sitk.GetArrayFromImage(sitk.Resample(image, image, field, sitk.sitkLinear)).T
    inner = (slice(2, -2),) * ndim
    np.testing.assert_allclose(resample(data, grid, grid, mapping)[inner], theirs[inner], atol=5e-3)
    np.testing.assert_allclose(
        read_field(tmp_path / "field.nii.gz")(grid.points_mm()), mapping(grid.points_mm()), atol=0.01
    )


@pytest.mark.parametrize(
    ("shape", "affine"),
    [((4,), np.eye(2)), ((4, 4, 4), np.eye(3)), ((4, 4, 0), np.eye(4)), ((4, 4, 4), np.diag([1, 1, 0, 1]))],
)
def test_an_impossible_grid_is_refused(shape, affine):
    with pytest.raises(ValueError, match=r"grid|inverted"):
        Grid(shape, affine)


def test_rotation_leaves_the_spacing():
    directions = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    np.testing.assert_allclose(Grid.centred((3, 3, 3), (1, 2, 6), 0, directions).spacing_mm, [1, 2, 6])
