import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_scan, write_image
from clinmorph.solvers.affine.rigid import align_rigid, is_same_head


def pose(degrees, shift_mm):
    return homogeneous(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift_mm)


def slabs(head, axis, to_atlas):
    """5 mm slabs across `axis`, each the mean of three planes."""
    atlas, spacing_mm = load_atlas(), np.where(np.arange(3) == axis, 5.0, 1.6)
    grid = Grid.centred(np.rint([180, 210, 140] / spacing_mm), spacing_mm, (0, -15, 15))
    offsets = (homogeneous(np.eye(3), mm * np.eye(3)[axis]) for mm in (-1.7, 0, 1.7))
    planes = [resample(head, atlas.grid, grid, Mapping.from_affine(to_atlas @ offset)) for offset in offsets]
    return Scan(np.mean(planes, axis=0), grid)


def error_mm(found, truth):
    atlas = load_atlas()
    points = atlas.grid.to_world(np.argwhere(atlas.brain)[::500])
    return np.linalg.norm(found(Mapping.from_affine(truth).inverse()(points)) - points, axis=1).mean()


@pytest.fixture(scope="module")
def axial_t1():
    return slabs(load_atlas().image.data, 2, np.eye(4))


@pytest.mark.parametrize("header_error", [pose((0, 0, 0), (0, 0, 0)), pose((10, 0, 180), (300, -80, 40))])
def test_a_stripped_coronal_t2_finds_an_axial_t1(axial_t1, header_error):
    atlas, movement = load_atlas(), pose((5, -4, 6), (6, -5, 4))
    t2 = slabs((255 - atlas.image.data) * ndimage.binary_closing(atlas.brain, iterations=2), 1, movement)
    t2 = Scan(t2.data, Grid(t2.grid.shape, header_error @ t2.grid.affine))
    found = align_rigid(t2, axial_t1)
    assert error_mm(found, movement @ np.linalg.inv(header_error)) < 0.3
    assert is_same_head(t2, axial_t1, found)


def test_images_that_do_not_meet_are_not_one_head(axial_t1):
    assert not is_same_head(axial_t1, axial_t1, Mapping.from_affine(pose((0, 0, 0), (500, 0, 0))))


def test_another_contrast_is_the_same_head_and_another_patient_is_not(shared_data):
    flair, t2, other = (
        read_scan(shared_data / f"ljubljana/patient{name}.nii.gz")
        for name in ("04_study1_FLAIR", "04_study1_T2W", "03_study2_FLAIR")
    )
    assert is_same_head(t2, flair, align_rigid(t2, flair))
    assert not is_same_head(other, flair, align_rigid(other, flair))


def test_the_method_is_rigid_to_an_image_and_to_the_atlas(axial_t1, tmp_path):
    movement = pose((-6, 3, 2), (4, 7, -3))
    moved = slabs(np.sqrt(load_atlas().image.data), 0, movement)
    write_image(tmp_path / "t1.nii", axial_t1.data, axial_t1.grid)
    for target in (tmp_path / "t1.nii", None):
        mapping = clinmorph.register(moved, method="rigid", to=target).mapping
        assert error_mm(mapping, movement) < 0.5
        np.testing.assert_allclose(np.linalg.svd(mapping.affine[:3, :3])[1], 1, atol=1e-6)


def test_a_2d_turn_is_recovered(rng):
    grid = Grid.centred((160, 140), 1.0)
    disc = np.linalg.norm(grid.points_mm() / [60, 45], axis=-1) < 1
    image = disc * (1 + 3 * ndimage.gaussian_filter(rng.normal(size=grid.shape), 3))
    truth = Mapping.from_affine([[0.96, -0.28, 6], [0.28, 0.96, -4], [0, 0, 1]])
    found = align_rigid(Scan(resample(disc * (2 - image), grid, grid, truth), grid), Scan(image, grid))
    points = grid.points_mm()[disc]
    assert np.linalg.norm(found(points) - truth(points), axis=-1).mean() < 0.2
