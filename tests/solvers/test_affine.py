import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph.atlas import Target, load_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_labels, read_scan
from clinmorph.solvers.affine.search import align_affine

POSES = {
    "upright": (0, 0, 0),
    "nodded": (30, 0, 0),
    "tilted": (0, -30, 0),
    "turned": (0, 0, 30),
    "all three": (-20, 20, 20),
    "on its side": (0, 0, 90),
    "prone": (10, 0, 180),
}


def moved(scan, degrees):
    """The same voxels with another header, and the mapping from the old world to the new."""
    matrix = homogeneous(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), [400, -250, 90])
    return Scan(scan.data, Grid(scan.grid.shape, matrix @ scan.grid.affine)), Mapping.from_affine(matrix)


def distance_mm(first, second):
    """How far apart two scan-to-atlas mappings put the brain."""
    atlas = load_atlas()
    points = atlas.grid.to_world(np.argwhere(atlas.brain)[::500])
    return np.linalg.norm(first(second.inverse()(points)) - points, axis=-1).mean()


@pytest.mark.parametrize("pose", POSES)
@pytest.mark.parametrize("stripped", [False, True])
def test_a_known_affine_is_recovered_with_the_vertex_cut_off(pose, stripped):
    atlas = load_atlas()
    truth = Mapping.from_affine(np.diag([1.15, 1.04, 1.1, 1]))
    grid = Grid.centred((110, 120, 19), (2, 2, 6), (0, -15, -5))
    head = atlas.image.data * atlas.brain if stripped else atlas.image.data
    scan, to_new = moved(Scan(np.sqrt(resample(head, atlas.grid, grid, truth)), grid), POSES[pose])
    assert distance_mm(to_new.then(align_affine(scan, atlas)), truth) < 1.5


@pytest.mark.parametrize(
    "name",
    [
        "golghasht/ms1_FLAIR.nii.gz",
        "ljubljana/patient04_study1_T2W.nii.gz",
        "ixi/IXI052_T1w.nii.gz",
        "oasis/1128_T1w.nii.gz",
    ],
)
def test_real_scans_align_alike_in_any_pose(shared_data, name):
    scan, atlas = read_scan(shared_data / name), load_atlas()
    reference = align_affine(scan, atlas)
    for degrees in POSES.values():
        posed, to_new = moved(scan, degrees)
        assert distance_mm(to_new.then(align_affine(posed, atlas)), reference) < 1.5, degrees


def test_a_head_with_a_neck_lands_on_its_own_labels(shared_data):
    scan, atlas = read_scan(shared_data / "ixi/IXI052_T1w.nii.gz"), load_atlas()
    truth = read_labels(shared_data / "ixi/IXI052_labels.nii.gz")[0] > 1
    found = resample(atlas.brain, atlas.grid, scan.grid, align_affine(scan, atlas)) > 0.5
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.9


def test_a_rigid_result_has_no_scale():
    atlas = load_atlas()
    scan = Scan(atlas.image.data, Grid(atlas.grid.shape, np.diag([0.9, 0.95, 0.9, 1]) @ atlas.grid.affine))
    linear = align_affine(scan, atlas, rigid=True).affine[:3, :3]
    np.testing.assert_allclose(linear, np.eye(3), atol=0.01)


def test_a_2d_affine_is_recovered(rng):
    grid = Grid.centred((160, 140), 1.0)
    disc = np.linalg.norm(grid.points_mm() / [60, 45], axis=-1) < 1
    image = disc * (1 + 3 * ndimage.gaussian_filter(rng.normal(size=grid.shape), 4))
    truth = Mapping.from_affine([[1.0, -0.3, 6], [0.32, 0.97, -4], [0, 0, 1]])
    found = align_affine(Scan(resample(image, grid, grid, truth), grid), Target(Scan(image, grid)))
    points = grid.points_mm()[disc]
    assert np.linalg.norm(found(points) - truth(points), axis=-1).mean() < 0.3


@pytest.mark.parametrize("name", ["patient04_study1_T2W", "patient03_study2_T2W"])
def test_a_part_of_a_stack_or_a_striped_one_aligns_as_the_whole(shared_data, name):
    """Bright scalp and fluid make T2 the likeliest contrast to have its scalp taken for the brain's edge."""
    scan, atlas = read_scan(shared_data / f"ljubljana/{name}.nii.gz"), load_atlas()
    scan = Scan(*shrink(scan.data, scan.grid, (1.8, 1.8, 6.6)))
    whole, count = align_affine(scan, atlas), scan.grid.shape[2]
    boxes = np.s_[:, :, count // 2 :], np.s_[:, :, : count * 3 // 5]
    parts = [Scan(scan.data[box], scan.grid.cropped(box)) for box in boxes]
    for spoiled in (*parts, Scan(scan.data * np.where(np.arange(count) % 2, 0.75, 1), scan.grid)):
        assert distance_mm(align_affine(spoiled, atlas), whole) < 4
