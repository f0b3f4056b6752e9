"""Lesions are known not to be ventricle, and the quality check names where the atlas went wrong."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Mapping, Scan, resample, resample_labels
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_labels
from clinmorph.methods.auto import LEVELS, guide, schedule
from clinmorph.results.agreement import disagreements
from clinmorph.results.quality import assess
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.calibration import calibrated
from clinmorph.solvers.atlas_views import views_of
from clinmorph.solvers.refinement.fit import refine
from clinmorph.visit import Visit

RIGHT_FRONTAL_HORN_MM = (12, 18, 8)


@pytest.fixture(scope="module")
def head():
    """The atlas itself on thick slices, with its true tissues."""
    atlas = load_atlas()
    grid = atlas.grid.with_spacing((1.5, 1.5, 6.0))
    classes = tissue_classes(resample_labels(atlas.labels, atlas.grid, grid))
    scan, certain = Scan(resample(atlas.image.data, atlas.grid, grid), grid), 255 * np.eye(16, dtype=np.uint8)
    return atlas, scan, Segmentation(scan, TISSUES, certain[classes], np.zeros(grid.shape, "f"))


def ball(grid, radius_mm):
    return np.linalg.norm(grid.points_mm() - RIGHT_FRONTAL_HORN_MM, axis=-1) < radius_mm


def test_a_lesion_pushes_the_atlas_s_ventricle_out_of_itself(head):
    atlas, scan, tissues = head
    lesion, start = ball(scan.grid, 14), Mapping.identity()
    sick = replace(tissues, lesions=lesion.astype(np.float32))
    mapping = refine(scan, atlas, start, levels=LEVELS, tissues=guide(sick))
    before, after = (np.isin(atlas.labels_on(scan.grid, one), VENTRICLE_IDS) for one in (start, mapping))
    assert before[lesion].sum() > 150 and after[lesion].sum() < 0.5 * before[lesion].sum()
    far = ~ball(scan.grid, 35)
    assert (before & after)[far].sum() > 0.9 * before[far].sum()


def test_what_looks_like_both_ventricle_and_lesion_is_lesion():
    ventricle = TISSUES.index("lateral ventricle")
    found = np.zeros((3, 17), np.uint8)
    found[:, ventricle], found[:, -1] = 255, (0, 20, 128)
    classes, lesions = calibrated(found, TISSUES, np.ones(12), {"lesion_over_ventricle": (0.1, 0.4)})
    assert classes[:, ventricle].tolist() == [255, 255, 0] and lesions.tolist() == [0, 0, 1]
    assert (classes.sum(-1) == 255).all() and (found[:, ventricle] == 255).all()


def test_only_a_bundle_that_stores_a_factor_has_its_odds_of_ventricle_raised():
    ventricle, white = TISSUES.index("lateral ventricle"), TISSUES.index("white matter")
    found = np.zeros((3, 17), np.uint8)
    found[:, ventricle], found[:, white] = (0, 127, 255), (255, 127, 0)
    threefold = {"ventricle_odds": dict.fromkeys(("t1", "flair", "t2"), 3)}
    raised = calibrated(found, TISSUES, np.ones(12), threefold)[0]
    assert raised[:, ventricle].tolist() == [0, 191, 255] and raised[:, white].tolist() == [255, 64, 0]
    assert np.array_equal(calibrated(found, TISSUES, np.ones(12), {})[0], found[:, :16])


def test_a_class_that_the_atlas_lacks_is_fitted_as_background(head):
    found = replace(
        head[2], classes=("cortex", "fluid", "background"), probabilities=np.uint8([[[[55, 150, 50]]]])
    )
    assert found.atlas_tissues[0, 0, 0].tolist() == [200, 55, *[0] * 14]


def test_a_ventricle_in_a_lesion_is_named_by_its_side(head):
    atlas, scan, tissues = head
    assert max(disagreements(tissues, atlas, Mapping.identity()).values()) < 0.02
    lesion = ball(scan.grid, 45) & (scan.grid.points_mm()[..., 0] > 0)
    quality = assess(
        Visit(scan, scan), atlas, Mapping.identity(), replace(tissues, lesions=lesion.astype(np.float32))
    )
    assert quality.status != "ok" and quality.doubtful_regions == ("right lateral ventricle",)
    assert "right lateral ventricle" in quality.reasons[0]


def test_a_shifted_atlas_disagrees_in_the_small_regions_first(head):
    atlas, _, tissues = head
    shares = disagreements(tissues, atlas, Mapping.from_affine(homogeneous(np.eye(3), [12, 0, 0])))
    assert shares["third and fourth ventricles"] > 0.4 and shares["left hemisphere"] < 0.2


def test_a_real_glioblastoma_is_not_taken_for_ventricle(shared_data):
    result = clinmorph.register(shared_data / "tumour/upenn03_FLAIR.nii.gz")
    tumour = read_labels(shared_data / "tumour/upenn03_lesions.nii.gz")[0] > 0
    assert tumour[np.isin(result.labels, VENTRICLE_IDS)].mean() < 0.1
    assert result.quality.status != "failed"


def test_only_thin_t1_slices_end_on_a_freer_fit(head):
    atlas, thick, _ = head

    def last_smoothness(scan, target=atlas):
        classes = tissue_classes(resample_labels(atlas.labels, atlas.grid, scan.grid))
        certain, none = 255 * np.eye(16, dtype=np.uint8)[classes], np.zeros(classes.shape)
        return schedule(scan, target, Segmentation(scan, TISSUES, certain, none))[1][-1].smoothness

    grid = atlas.grid.with_spacing(2.0)
    thin = Scan(resample(atlas.image.data, atlas.grid, grid), grid)
    t2_like = replace(
        thin, data=(thin.data.max() - thin.data) * (resample(atlas.brain, atlas.grid, grid) > 0.5)
    )
    assert (
        last_smoothness(atlas.image)
        < last_smoothness(thin)
        < last_smoothness(thick)
        == last_smoothness(t2_like)
    )
    other_atlas = replace(atlas, image=replace(atlas.image, data=atlas.image.data / 2))
    assert last_smoothness(atlas.image, other_atlas) == last_smoothness(thin)


def test_the_detail_sharpens_the_atlas_where_it_lies():
    atlas = load_atlas()
    sharp, grid = views_of(atlas).image(1.0, stripped=True)
    blurred = resample(*views_of(atlas).image(1.5, stripped=True), grid)
    deep = resample(*views_of(atlas).nearness, grid) > 0.9
    assert (
        np.abs(np.gradient(sharp, axis=0)[deep]).mean()
        > 1.2 * np.abs(np.gradient(blurred, axis=0)[deep]).mean()
    )
    likeness = np.corrcoef(sharp[deep], blurred[deep])[0, 1]
    for axis, shift in itertools.product(range(3), (-1, 1)):
        assert np.corrcoef(np.roll(sharp, shift, axis)[deep], blurred[deep])[0, 1] < likeness
