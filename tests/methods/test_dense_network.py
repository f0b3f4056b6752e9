"""`--method sparsevm` and `--method voxelmorph`, with the shipped weights."""

import numpy as np
import pytest

from clinmorph import InputError
from clinmorph.atlas import Target, load_atlas
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.io import read_mask, read_scan
from clinmorph.methods.sparsevm.inputs import atlas_brain, network_input
from clinmorph.methods.sparsevm.solve import sparsevm, voxelmorph
from clinmorph.plan import make_plan
from clinmorph.solvers.affine.search import align_affine


def ventricle_dice(truth, scan, mapping, target):
    found = np.isin(resample_labels(target.labels, target.grid, scan.grid, mapping), VENTRICLE_IDS)
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def swollen(grid, by_mm):
    """The atlas with its middle magnified, and its labels."""
    atlas = load_atlas()
    coarse = atlas.grid.with_spacing(6.0)
    offsets = (coarse.points_mm() - [0, -12, 14]) / 25
    bend = Mapping.from_displacement(
        coarse, -by_mm * offsets * np.exp(-(offsets**2).sum(-1, keepdims=True) / 2)
    )
    image = Scan(resample(atlas.image.data, atlas.grid, grid, bend), grid)
    return image, resample_labels(atlas.labels, atlas.grid, grid, bend)


def test_intensities_ignore_scale_skull_and_bright_fat():
    atlas = load_atlas()
    plain = network_input(atlas.image, Mapping.identity(), 2.0)[0]
    far = resample(atlas.brain, atlas.grid, atlas.grid.with_spacing(8.0)) == 0
    scalp = resample(far, atlas.grid.with_spacing(8.0), atlas.grid) > 0.999
    for gain in (0, 6):
        scan = Scan(37 * atlas.image.data * np.where(scalp, gain, 1), atlas.grid)
        changed = network_input(scan, Mapping.identity(), 2.0)[0]
        assert np.median(np.abs(changed - plain)[atlas_brain(load_atlas(), 2.0)]) < 0.005


@pytest.mark.parametrize("method", [sparsevm, voxelmorph])
def test_a_known_swelling_is_followed(method):
    scan, labels = swollen(Grid.centred((100, 120, 28), (2, 2, 6), (0, -18, 8)), 8)
    truth, start, atlas = np.isin(labels, VENTRICLE_IDS), Mapping.identity(), load_atlas()
    mapping = method(scan, atlas, start, None, make_plan(method.__name__).options)
    assert ventricle_dice(truth, scan, mapping, atlas) > ventricle_dice(truth, scan, start, atlas) + 0.15
    points = scan.grid.points_mm()[labels > 0]
    assert np.linalg.norm(mapping.inverse()(mapping(points)) - points, axis=1).mean() < 0.2


def test_another_target_is_reached_through_the_atlas():
    scan, labels = swollen(Grid.centred((100, 120, 28), (2, 2, 6), (0, -18, 8)), 8)
    image, target_labels = swollen(Grid.centred((100, 120, 100), 2, (0, -18, 8)), -3)
    target = Target(Scan(image.data, Grid.centred(image.grid.shape, 2, (300, -18, 8))), target_labels)
    start = Mapping.from_affine(target.grid.affine @ image.grid.world_to_voxel)
    truth, mapping = (
        np.isin(labels, VENTRICLE_IDS),
        sparsevm(scan, target, start, None, make_plan("sparsevm").options),
    )
    assert ventricle_dice(truth, scan, mapping, target) > ventricle_dice(truth, scan, start, target) + 0.15


def test_a_2d_image_is_refused(rng):
    picture = Scan(rng.random((20, 20)), Grid.centred((20, 20), 1.0))
    with pytest.raises(InputError, match="3D brain scans"):
        sparsevm(picture, Target(picture), Mapping.identity(2), None, make_plan("sparsevm").options)


def test_both_gain_on_the_affine_step_on_clinical_flair(shared_data):
    atlas, gains = load_atlas(), []
    for name in ("ms1", "ms2"):
        scan = read_scan(shared_data / "golghasht" / f"{name}_FLAIR.nii.gz")
        truth = read_mask(shared_data / "golghasht" / f"{name}_ventricles.nii.gz", scan.grid) > 0
        start = align_affine(scan, atlas)
        mappings = [
            method(scan, atlas, start, None, make_plan(method.__name__).options)
            for method in (sparsevm, voxelmorph)
        ]
        dice = np.array([ventricle_dice(truth, scan, mapping, atlas) for mapping in (start, *mappings)])
        gains.append(dice[1:] - dice[0])
    assert np.mean(gains, axis=0).min() >= 0.05
