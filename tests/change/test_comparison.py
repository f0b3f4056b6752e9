"""Two visits whose change the test made. Their labels are the true ones, so no network runs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.harness.second_visits import Ball, Head, distances_mm
from clinmorph import InputError, RegistrationError, follow
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import tissue_classes
from clinmorph.change.comparison import compare
from clinmorph.change.timepoint import Timepoint
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.results.quality import Quality

OK = Quality("ok", (), 0.5, 0.4, 0.5, 1.0, 0.0, 2.0)
NEW = Ball(np.array([-26.0, -12, 34]), 4.5, 1.5)  # in the centrum semiovale


@cache
def head():
    """The atlas as a FLAIR."""
    atlas = load_atlas()
    brain = atlas.labels > 1
    inside = ndimage.binary_dilation(ndimage.binary_closing(brain, iterations=3), iterations=2)
    levels = np.array([0.15, 1.15, 1.0, 0.1, 0.1, 1.15, 1.0, 1.0, *[1.1] * 8], np.float32)
    scalp = atlas.image.data / np.median(atlas.image.data[brain])
    image = np.where(inside, levels[tissue_classes(atlas.labels)], scalp)
    return Head(Scan(ndimage.gaussian_filter(image, 0.6), atlas.grid), np.where(brain, atlas.labels, inside))


def visit(seed, tissue=None, lesions=(), spacing_mm=6.5):
    scan, pose = head().acquire(tissue or head().unchanged, spacing_mm, np.random.default_rng(seed), lesions)
    labels = resample_labels(head().labels, head().scan.grid, scan.grid, pose)
    return Timepoint(scan, labels, np.zeros_like(scan.data), "FLAIR", False, pose, OK)


@pytest.fixture(scope="module")
def first():
    return visit(0)


@pytest.fixture(scope="module")
def change(first):
    return compare(first, visit(1, head().shrunk(0.02), [NEW]))


def test_a_known_loss_is_measured_whichever_visit_is_first(change):
    assert change.brain_percent == pytest.approx(-2, abs=0.5)
    assert change.quality.status == "ok"
    swapped = compare(*change.visits[::-1])
    assert swapped.brain_percent == pytest.approx(-change.brain_percent, abs=0.1)
    assert swapped.new_lesions == []


def test_a_painted_lesion_is_the_only_new_one(change):
    second = change.visits[1]
    (lesion,) = change.new_lesions
    assert np.linalg.norm(second.to_atlas([lesion.x, lesion.y, lesion.z]) - NEW.centre_mm) < 3.5
    assert change.new_wmh_ml == pytest.approx(4 / 3 * np.pi * 0.45**3, rel=0.5)
    assert change.difference[change.new_wmh > 0].mean() > 0.15
    assert np.abs(change.difference[second.tissue]).mean() < 0.04, "the bias fields differ by far more"


def test_wider_ventricles_are_measured_and_a_scanners_scale_is_no_change(first):
    tissue, brain, ventricles = head().flowed(head().ventricles, 4.0, 0.005)
    second, larger = visit(2, tissue), np.diag([1.008, 1.008, 1.008, 1])
    scan = Scan(second.scan.data, Grid(second.scan.grid.shape, larger @ second.scan.grid.affine))
    found = compare(first, replace(second, scan=scan))
    assert found.quality.skull_percent == pytest.approx(100 * (1.008**3 - 1), abs=0.4)
    assert found.brain_percent == pytest.approx(100 * brain, abs=0.5)
    assert found.ventricles_percent == pytest.approx(100 * ventricles, rel=0.25)


def test_a_resampled_stacks_blank_end_is_no_atrophy_and_hides_no_old_lesion():
    scan = visit(0, lesions=[NEW]).scan
    height_mm = scan.grid.points_mm()[..., 2] + 0.1 * scan.grid.points_mm()[..., 1]
    found = follow(Scan(scan.data * (height_mm < 26), scan.grid), scan)
    assert abs(found.brain_percent) < 0.1 and abs(found.ventricles_percent) < 0.5
    assert found.new_lesions == [] and not found.earlier[height_mm > 40].any()


def test_an_old_lesion_in_the_first_scans_gap_is_uncertain():
    dense = head().scan
    centre = np.rint(dense.grid.to_voxel(NEW.centre_mm)).astype(int)
    data = np.where(distances_mm(dense.grid, dense.grid.to_world(centre)) < 2.9, 1.6, dense.data)

    def one_in_seven(offset):
        box = np.s_[:, :, (centre[2] + offset) % 7 :: 7]
        scan = Scan(data[box], dense.grid.cropped(box))
        return Timepoint(scan, head().labels[box], 0 * scan.data, "FLAIR", False, Mapping.identity(), OK)

    found = compare(one_in_seven(3), one_in_seven(0))
    assert found.new_wmh[centre[0], centre[1], centre[2] // 7] == 2
    assert found.new_wmh_count == 0 and found.uncertain_wmh_count >= 1


def test_another_contrast_and_spacing_ask_for_a_check(first):
    second = visit(3, spacing_mm=5.0)
    t2 = np.where(second.labels > 0, np.maximum(3 - 2 * second.scaled, 0.5), second.scaled)
    found = compare(first, replace(second, scan=Scan(t2, second.scan.grid), contrast="T2w", wmh=None))
    assert found.quality.status == "check"
    assert "contrast changed from FLAIR to T2w" in found.quality.reasons[0]
    assert "from 6.5 to 5 mm" in " ".join(found.quality.reasons)
    assert found.brain_percent is None and found.new_wmh_count is None


def test_a_visit_that_alone_is_stripped_asks_for_a_check(first):
    second = visit(3)
    stripped = Scan(second.scan.data * (second.labels > 1), second.scan.grid)
    quality = compare(first, replace(second, scan=stripped, is_stripped=True)).quality
    assert quality.status == "check" and "Only one scan is skull-stripped" in " ".join(quality.reasons)


def test_another_head_and_a_failed_registration_are_refused(first, rng):
    coarse = head().scan.grid.with_spacing(10.0)
    bend = Mapping.from_displacement(coarse, rng.normal(0, 7, (*coarse.shape, 3)))
    with pytest.raises(InputError, match="different heads"):
        compare(first, visit(4, lambda grid, pose: head().unchanged(grid, pose.then(bend))))
    with pytest.raises(RegistrationError, match="second scan did not register"):
        compare(first, replace(first, quality=replace(OK, status="failed", reasons=("It folds.",))))
